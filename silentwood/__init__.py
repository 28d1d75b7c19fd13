"""Private inference over decision forests."""

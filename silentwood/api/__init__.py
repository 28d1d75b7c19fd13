"""The functions of `silentwood` that join several layers."""

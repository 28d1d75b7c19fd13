"""Figures from the SilentWood paper. None of them was measured by this project.

They come from a 24-core i9-14900K, with 100 rounds of depth 7, at an RTT of 50 ms unless one is named.
"""

LABEL = "paper (quoted, 24 cores)"
NOTE = "Quoted figures are the paper's own, from a 24-core i9-14900K; its means are over all 13 benchmarks."

# Seconds a query on clustered models: (32 bits at an RTT of 0, 16 bits at 50 ms).
SECONDS = {
    "spam": (4.57, 3.82),
    "steel": (1.19, 1.81),
    "breast": (0.79, 1.57),
    "heart": (3.39, 3.76),
    "defect": (7.72, 6.92),
    "bank": (10.23, 9.39),
    "pendigits": (1.81, 2.17),
    "ailerons": (9.37, 7.73),
    "credit": (1.02, 1.52),
    "satellite": (1.11, 1.63),
    "elevators": (9.76, 8.39),
    "telescope": (0.83, 1.33),
    "mfeat": (8.70, 6.81),
}

# Concrete ML at 14 bits, on the CPU.
CONCRETE_SECONDS = {"breast": 12.32, "spam": 72.68}

# Means over the 13 benchmarks.
SECONDS_BY_BITS = {16: 4.37, 32: 5.41}
SECONDS_BY_CIRCUIT = {"baseline": 191.19, "baseline+b": 9.69, "baseline+b+k": 6.34, "paper": 5.41}
SECONDS_BY_ROUNDS = {100: 4.37, 200: 5.61, 300: 6.65}
SECONDS_BY_DEPTH = {7: 4.37, 11: 5.74, 15: 6.65}
SECONDS_BY_RTT = {0: 4.65, 50: 5.41, 100: 6.05, 200: 7.63}
MEGABYTES = {
    ("baseline+b+k", 16): 29.79,
    ("baseline+b+k", 32): 85.75,
    ("paper", 16): 4.34,
    ("paper", 32): 15.12,
}
DECOMPRESSION_MS = {16: 142, 32: 226}
BCC_MS = {16: 2282, 32: 2362}

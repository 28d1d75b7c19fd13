# The messages' stubs are made at each build, so they cannot go stale.
version: v2
inputs:
  - directory: ../protos
plugins:
  - local: protoc-gen-es
    out: src/stubs
    opt: target=ts

# SilentWood on Ray Serve. From this folder: `serve run serve.yaml --working-dir .` See docs/deployment.md.

grpc_options:
  port: 9000
  grpc_servicer_functions:
    - silentwood.protos.silentwood_pb2_grpc.add_InferenceServicer_to_server

http_options:
  host: 127.0.0.1  # Ray always opens an HTTP port too. SilentWood does not use it.

# The client names no application, so this must be the only one.
applications:
  - name: silentwood
    import_path: silentwood_app:build
    args:
      model: model.json  # In this folder, or a path that every node can read.
      # To give decisions and no scores, add `labels_only: true`, or such as `bands: [0.1, 0.6]`.
      # Ray Serve has no TLS, and its gRPC port listens on every interface of every node. Keep Ray's ports on a
      # private network, then set this to true.
      insecure: false
    deployments:
      - name: Replica
        ray_actor_options:
          num_cpus: 2  # A replica's threads.
        autoscaling_config:
          min_replicas: 1
          max_replicas: 8
          target_ongoing_requests: 4  # Open streams: twice the workers keeps a replica busy.
          upscale_delay_s: 30
          downscale_delay_s: 600  # Each change makes some clients upload their keys again.

# Baton as a native sidecar: it starts before the app and stops after it. The app's DSN names
# 127.0.0.1:3000 as its host. A change of the rules takes effect without a restart.
apiVersion: v1
kind: ConfigMap
metadata:
  name: baton
data:
  config.yml: |
    relay: {mode: proxy, upstream: "https://sentry.example.com/", host: 127.0.0.1}
    admin: {listen: "127.0.0.1:3001"}
    queue: {path: /var/lib/baton}
    spool: {envelopes: {max_disk_size: 200MiB}}
    limits: {max_thread_count: 1, max_inflight_size: 64MiB}
  privacy.yml: |
    datascrubbingSettings: {scrubData: true, scrubDefaults: true}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      securityContext: {fsGroup: 65532}
      containers:
        - name: shop
          image: shop:latest
      initContainers:
        - name: baton
          image: baton:latest
          restartPolicy: Always
          args: [-c, /etc/baton, run]
          # A full queue makes Baton unready, and it must keep running then to drain the queue.
          startupProbe:
            exec: {command: [baton, -c, /etc/baton, healthcheck, --mode, live]}
            periodSeconds: 1
            failureThreshold: 30
          resources:
            requests: {cpu: 20m, memory: 32Mi}
            limits: {memory: 192Mi}
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts:
            - {name: baton-config, mountPath: /etc/baton, readOnly: true}
            - {name: baton-queue, mountPath: /var/lib/baton}
      volumes:
        - name: baton-config
          configMap:
            name: baton
            items:
              - {key: config.yml, path: config.yml}
              - {key: privacy.yml, path: rules/privacy.yml}
        # Outlives a restart of the container, but not the pod. See docs/scaling.md.
        - name: baton-queue
          emptyDir: {}

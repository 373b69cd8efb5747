# metagate beside an application, as a native sidecar (Kubernetes 1.29 or later): it is ready before the
# application starts, and stops after it. Put in your own images and upstream.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: application
spec:
  selector:
    matchLabels: {app: application}
  template:
    metadata:
      labels: {app: application}
    spec:
      securityContext:
        fsGroup: 65532
      initContainers:
        - name: metagate
          image: metagate:latest
          imagePullPolicy: IfNotPresent
          restartPolicy: Always
          args:
            - serve
            # On loopback, so that only this pod reaches it. That is also why the probes run a command.
            - --listen=127.0.0.1:8080
            - --mdq=https://mdq.federation.example/
            - --cache-memory=64MiB
            - --cache-dir=/var/cache/metagate
            - --log-format=json
          startupProbe:
            exec:
              command: [/usr/local/bin/metagate, healthcheck, "http://127.0.0.1:8080/readyz"]
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            exec:
              command: [/usr/local/bin/metagate, healthcheck]
            timeoutSeconds: 3
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: metagate-cache, mountPath: /var/cache/metagate}
      containers:
        # Its MDQ base URL is http://127.0.0.1:8080/mdq/.
        - name: application
          image: application:latest
      volumes:
        - name: metagate-cache
          emptyDir: {sizeLimit: 2Gi}

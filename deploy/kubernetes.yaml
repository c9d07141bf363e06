apiVersion: apps/v1
kind: Deployment
metadata:
  name: coldfork
spec:
  replicas: 2
  selector:
    matchLabels: { app: coldfork }
  template:
    metadata:
      labels: { app: coldfork }
    spec:
      automountServiceAccountToken: false
      # Links would set COLDFORK_* variables, after the service's name.
      enableServiceLinks: false
      # The pause before TERM, plus --graceful-timeout.
      terminationGracePeriodSeconds: 40
      containers:
        - name: coldfork
          image: coldfork:0.1.0
          args: [serve, --bind, ":8000", --admin, ":9000", --log-format, json]
          ports:
            - { name: http, containerPort: 8000 }
            - { name: admin, containerPort: 9000 }
          resources:
            requests: { cpu: "4", memory: 512Mi }
            # There is one worker for each CPU of the limit. A reload holds two heaps for a while.
            limits: { cpu: "4", memory: 512Mi }
          startupProbe:
            httpGet: { path: /ready, port: admin }
            periodSeconds: 1
            failureThreshold: 330
          readinessProbe:
            httpGet: { path: /ready, port: admin }
            periodSeconds: 2
          # The supervisor replaces dead and stuck workers itself. The container is restarted only
          # if no worker has served for five minutes, which is --load-timeout for a new master.
          livenessProbe:
            httpGet: { path: /ready, port: admin }
            periodSeconds: 10
            failureThreshold: 30
          lifecycle:
            # Traffic still arrives for a moment after the pod is told to stop.
            preStop:
              exec: { command: [sleep, "5"] }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            seccompProfile: { type: RuntimeDefault }
            capabilities:
              drop: [ALL]
              # The default seccomp profile lets perf_event_open through only with this. The node's
              # kernel.perf_event_paranoid must also be 2 or less. Where policy forbids it, remove
              # it: only the split of faults into copies and first touches is lost.
              add: [PERFMON]
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: coldfork
spec:
  selector: { app: coldfork }
  ports:
    - { name: http, port: 80, targetPort: http }

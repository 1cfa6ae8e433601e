apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dtrace
spec:
  job:
    spec:
      # OnFailure would repeat an error in the data for ever. The script below tries five times.
      restartPolicy: Never
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
      volumes: &volumes
        - name: data
          persistentVolumeClaim: {claimName: dtrace-data}
      containers:
        - name: fit
          image: &image dtrace-learn:0.2.0
          # The operator sets DASK_SCHEDULER_ADDRESS.
          env:
            - {name: DASK_DTRACE__TIMEOUT, value: 10m}
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 5m}
          command:
            - sh
            - -c
            - |
              trap 'kill $!; wait $!; exit 143' TERM
              for attempt in 1 2 3 4 5; do
                echo "Attempt $attempt of 5"
                dtrace-learn fit /data/train.zarr --output /data/model.dtrace \
                  --checkpoint /data/fit.checkpoint &
                wait $! && exit 0
              done
              exit 1
          volumeMounts:
            - {name: data, mountPath: /data}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              # Dask takes its memory limit from the container's.
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4",
                        --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              volumeMounts:
                - {name: data, mountPath: /data, readOnly: true}
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {memory: 16Gi}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              env:
                - name: POD_IP
                  valueFrom:
                    fieldRef: {fieldPath: status.podIP}
              command: [dask, scheduler, --host, $(POD_IP), --port, "8786",
                        --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dtrace
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
---
# The scheduler and workers have no authentication: only the job's own pods may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dtrace
spec:
  podSelector: &own
    matchLabels: {dask.org/cluster-name: dtrace}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *own

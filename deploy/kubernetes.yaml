# A Dask cluster, and a scan every five minutes with its workspaces on S3.
#
#   kubectl create configmap dsde-site --from-file dsde.toml
#   kubectl create secret generic dsde-secrets --from-env-file secrets.env   # AWS_*, DSDE_WEBHOOK
#   kubectl apply -f kubernetes.yaml
#
# Push the image where your nodes can pull it, and provide a claim named dsde-footage that many pods
# can read. In dsde.toml, set workspaces = "s3://...", and give each camera footage = "/footage/...".
apiVersion: v1
kind: Service
metadata: {name: dsde-scheduler}
spec:
  selector: {app: dsde, role: scheduler}
  ports: [{port: 8786}]
---
# Dask runs whatever it is sent, so only dsde's own pods may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: dsde}
spec:
  podSelector: {matchLabels: {app: dsde}}
  ingress: [{from: [{podSelector: {matchLabels: {app: dsde}}}]}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dsde-scheduler}
spec:
  selector: {matchLabels: {app: dsde, role: scheduler}}
  strategy: {type: Recreate}
  template:
    metadata: {labels: {app: dsde, role: scheduler}}
    spec:
      containers:
        - name: scheduler
          image: dsde:0.1.0
          command: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          readinessProbe: {tcpSocket: {port: 8786}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dsde-worker}
spec:
  replicas: 4
  selector: {matchLabels: {app: dsde, role: worker}}
  template:
    metadata: {labels: {app: dsde, role: worker}}
    spec:
      containers:
        - name: worker
          image: dsde:0.1.0
          # Left to itself, Dask would divide the pod's memory by the node's cores.
          command: [dask, worker, "tcp://dsde-scheduler:8786", --nthreads, "2", --memory-limit, 4GiB, --no-dashboard]
          envFrom: [{secretRef: {name: dsde-secrets}}]
          resources: {requests: {cpu: "2", memory: 4Gi}, limits: {memory: 4Gi}}
          volumeMounts: [{name: footage, mountPath: /footage, readOnly: true}]
      volumes: [{name: footage, persistentVolumeClaim: {claimName: dsde-footage, readOnly: true}}]
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: dsde-scan}
spec:
  schedule: "*/5 * * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 240
  jobTemplate:
    spec:
      backoffLimit: 0  # the next scan carries on
      activeDeadlineSeconds: 3600  # or one scan that hangs would forbid all later ones
      template:
        metadata: {labels: {app: dsde, role: scan}}
        spec:
          restartPolicy: Never
          containers:
            - name: scan
              image: dsde:0.1.0
              # Exit code 3 means that some footage was skipped or damaged, and the rest was scanned.
              command: [sh, -c, 'dsde scan /site/dsde.toml --scheduler tcp://dsde-scheduler:8786 || test $? = 3']
              envFrom: [{secretRef: {name: dsde-secrets}}]
              volumeMounts:
                - {name: site, mountPath: /site, readOnly: true}
                - {name: footage, mountPath: /footage, readOnly: true}
          volumes:
            - {name: site, configMap: {name: dsde-site}}
            - {name: footage, persistentVolumeClaim: {claimName: dsde-footage, readOnly: true}}

# Every hour, one pod adds 1,000 realizations to a run in a bucket. Put in your image and bucket, and run:
#   kubectl create configmap study --from-file=study.toml
#   kubectl create secret generic object-store --from-env-file=credentials.env
#   kubectl apply -f cronjob.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ensemble
spec:
  schedule: "0 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A launch that exits 75 shows as a failed Job, and the next one goes on from its checkpoint.
      backoffLimit: 0
      template:
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 120
          containers:
            - name: ensemble
              image: registry.example.com/ensemble:latest
              command:
                - ensemble
                - run
                - /study/study.toml
                - --output=s3://my-bucket/study
                - --add=1000
                - --realizations=100000
                - --workers=4
                - --time-limit=55m
              envFrom:
                - secretRef: { name: object-store }
              resources:
                requests: { cpu: "4", memory: 4Gi }
                limits: { memory: 4Gi }
              volumeMounts:
                - { name: study, mountPath: /study, readOnly: true }
          volumes:
            - name: study
              configMap: { name: study }

apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - coordinator.yaml
  - nodes.yaml
images:
  - name: daeron
    newName: daeron  # where you pushed it
    newTag: 0.1.0
secretGenerator:
  - name: daeron-secret
    files:
      - job.secret

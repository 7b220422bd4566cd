# The steps are in docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [station.yaml, centre.yaml, orchestrator.yaml, network-policy.yaml]
images:
  - {name: rzf-station, newName: rzf-station, newTag: latest}
  - {name: rzf-orchestrator, newName: rzf-orchestrator, newTag: latest}
replicas:
  - {name: station, count: 16}

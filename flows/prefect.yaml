# From the repository's root: prefect deploy --prefect-file flows/prefect.yaml --all
# The work pool's environment needs psi-pipeline installed. See docs/operations.md.
name: psi-pipeline

deployments:
  - name: nightly
    entrypoint: flows/nightly.py:nightly
    parameters:
      config: configs/nightly.toml
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    concurrency_limit: 1
    work_pool:
      name: psi

  - name: screening
    entrypoint: flows/screening.py:screening
    parameters:
      config: configs/screening.toml
    work_pool:
      name: psi

# Prometheus alert rules. Each has a section in docs/runbook.md.
# They expect the admin listener's /metrics to be scraped under the job name "metagate".
groups:
  - name: metagate
    rules:
      - alert: MetagateUnreachable
        expr: up{job="metagate"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer its scrape."

      - alert: MetagateNotReady
        expr: metagate_ready == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has not finished its first loads."

      - alert: MetagateFailing
        expr: metagate_verdict{verdict="failing"} == 1
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "Clients of {{ $labels.instance }} are getting errors."

      - alert: MetagateRequestsFailing
        expr: |
          sum without (outcome, code) (rate(metagate_requests_total{code=~"502|503|504"}[5m]))
            / sum without (outcome, code) (rate(metagate_requests_total[5m])) > 0.01
          or
          # Between the rare logins of a quiet proxy, the last half hour counts.
          sum without (outcome, code) (rate(metagate_requests_total{code=~"502|503|504"}[30m]))
            / sum without (outcome, code) (rate(metagate_requests_total[30m])) > 0.5
          unless sum without (outcome, code) (rate(metagate_requests_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.mount }} fail."

      - alert: MetagateUpstreamDown
        expr: metagate_upstream_up == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.upstream }} is down."

      - alert: MetagateDocumentsRejected
        expr: increase(metagate_upstream_rejected_documents_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Documents from {{ $labels.upstream }} fail their check."

      - alert: MetagateLoadFailing
        expr: sum without (severity) (metagate_problems{kind="load_failing"}) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot refresh an aggregate, a table or a listing."

      - alert: MetagateStaleCopiesRunningOut
        expr: metagate_expiry_timestamp_seconds{kind="stale_copy"} - time() < 4 * 3600
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The stale copies from {{ $labels.subject }} start to run out within 4 hours."

      - alert: MetagateRenewalDue
        expr: metagate_expiry_due == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.kind }} {{ $labels.subject }} should have been renewed by now."

      - alert: MetagateExpiryImminent
        expr: |
          metagate_expiry_timestamp_seconds{kind=~"aggregate|entity|entity_configuration|tls_certificate|client_certificate"}
            - time() < 12 * 3600
          and metagate_expiry_due == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.kind }} {{ $labels.subject }} expires within 12 hours, or has expired."

      - alert: MetagateEntitiesLeftOut
        expr: sum without (severity) (metagate_problems{kind="entities_left_out"}) > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} leaves out entities that an upstream has."

      - alert: MetagateEntitiesInvalid
        expr: sum without (severity) (metagate_problems{kind="entities_invalid"}) > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} serves entities that break the schema."

      - alert: MetagateHeldBack
        expr: sum without (severity) (metagate_problems{kind="held_back"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} holds a new version of a feed back."

      - alert: MetagateTokenAway
        expr: sum without (severity) (metagate_problems{kind="token_away"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use its signing key."

      - alert: MetagateSuddenChange
        expr: sum without (severity) (metagate_problems{kind="sudden_change"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} serves an upstream that has shrunk or gone back."

      - alert: MetagateReserveIncomplete
        expr: sum without (severity) (metagate_problems{kind="reserve_incomplete"}) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not answer for every preloaded entity in an outage."

      - alert: MetagateStoreDown
        expr: metagate_store_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.store }} store of {{ $labels.instance }} is down."

      - alert: MetagateConfigurationNotInForce
        expr: sum without (severity) (metagate_problems{kind="configuration_not_in_force"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs with another configuration than its files hold."

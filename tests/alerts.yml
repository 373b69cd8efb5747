# promtool test rules tests/alerts.yml
#
# Time starts at 0. A check without exp_alerts expects silence.
rule_files: [../config/alerts.yml]

tests:
  - name: a restart is no outage
    interval: 1m
    input_series:
      - series: 'up{job="metagate",instance="a"}'
        values: 1 0 1 1 0x9
      - series: 'up{job="other"}'
        values: 0x13
    alert_rule_test:
      - { alertname: MetagateUnreachable, eval_time: 2m }
      - alertname: MetagateUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: metagate, instance: a }
            exp_annotations:
              summary: a does not answer its scrape.

  - name: first loads may take a while
    interval: 1m
    input_series:
      - series: 'metagate_ready{instance="a"}'
        values: 0x20
    alert_rule_test:
      - { alertname: MetagateNotReady, eval_time: 10m }
      - alertname: MetagateNotReady
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a has not finished its first loads.

  - name: only a lasting failure pages
    interval: 1m
    input_series:
      - series: 'metagate_verdict{instance="a",verdict="failing"}'
        values: 0 1 1 0 1x9
      - series: 'metagate_verdict{instance="a",verdict="warning"}'
        values: 1 0 0 1 0x9
    alert_rule_test:
      - { alertname: MetagateFailing, eval_time: 3m }
      - { alertname: MetagateFailing, eval_time: 6m }
      - alertname: MetagateFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, verdict: failing }
            exp_annotations:
              summary: Clients of a are getting errors.

  - name: neither a 404 nor a rare failure counts
    interval: 1m
    input_series:
      - series: 'metagate_requests_total{mount="/a/",outcome="hit",code="200"}'
        values: 0+900x20
      - series: 'metagate_requests_total{mount="/a/",outcome="failed",code="502"}'
        values: 0+100x20
      - series: 'metagate_requests_total{mount="/b/",outcome="hit",code="404"}'
        values: 0+1000x20
      - series: 'metagate_requests_total{mount="/b/",outcome="failed",code="504"}'
        values: 0+1x20
    alert_rule_test:
      - { alertname: MetagateRequestsFailing, eval_time: 5m }
      - alertname: MetagateRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, mount: /a/ }
            exp_annotations:
              summary: 10% of the requests to /a/ fail.

  - name: a short outage is what the cache is for
    interval: 1m
    input_series:
      - series: 'metagate_upstream_up{upstream="long"}'
        values: 0x20
      - series: 'metagate_upstream_up{upstream="short"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: MetagateUpstreamDown, eval_time: 9m }
      - alertname: MetagateUpstreamDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, upstream: long }
            exp_annotations:
              summary: long is down.

  - name: one rejected document alerts for a while
    interval: 1m
    input_series:
      - series: 'metagate_upstream_rejected_documents_total{upstream="u"}'
        values: 0x4 1x30
    alert_rule_test:
      - { alertname: MetagateDocumentsRejected, eval_time: 4m }
      - { alertname: MetagateDocumentsRejected, eval_time: 25m }
      - alertname: MetagateDocumentsRejected
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, upstream: u }
            exp_annotations:
              summary: Documents from u fail their check.

  - name: a load that gets worse is still the same alert
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="load_failing",severity="warning"}'
        values: 1x19 0x20
      - series: 'metagate_problems{instance="a",kind="load_failing",severity="failing"}'
        values: 0x19 1x20
    alert_rule_test:
      - { alertname: MetagateLoadFailing, eval_time: 25m }
      - alertname: MetagateLoadFailing
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: load_failing }
            exp_annotations:
              summary: a cannot refresh an aggregate, a table or a listing.

  - name: stale copies page once they are about to run out
    interval: 1m
    input_series:
      - series: 'metagate_expiry_timestamp_seconds{kind="stale_copy",subject="u"}'
        values: 18000x90
      - series: 'metagate_expiry_timestamp_seconds{kind="aggregate",subject="u"}'
        values: 18000x90
    alert_rule_test:
      - { alertname: MetagateStaleCopiesRunningOut, eval_time: 55m }
      - alertname: MetagateStaleCopiesRunningOut
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: critical, kind: stale_copy, subject: u }
            exp_annotations:
              summary: The stale copies from u start to run out within 4 hours.

  - name: a renewal that is an hour late warns
    interval: 1m
    input_series:
      - series: 'metagate_expiry_due{kind="aggregate",subject="late"}'
        values: 1x70
      - series: 'metagate_expiry_due{kind="aggregate",subject="renewed"}'
        values: 1x29 0x40
    alert_rule_test:
      - { alertname: MetagateRenewalDue, eval_time: 29m }
      - alertname: MetagateRenewalDue
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: warning, kind: aggregate, subject: late }
            exp_annotations:
              summary: The aggregate late should have been renewed by now.

  - name: neither a routinely short life nor a pinned certificate pages
    interval: 1m
    input_series:
      - series: 'metagate_expiry_timestamp_seconds{kind="aggregate",subject="stuck"}'
        values: 3600x10
      - series: 'metagate_expiry_due{kind="aggregate",subject="stuck"}'
        values: 1x10
      - series: 'metagate_expiry_timestamp_seconds{kind="entity_configuration",subject="hourly"}'
        values: 3600x10
      - series: 'metagate_expiry_due{kind="entity_configuration",subject="hourly"}'
        values: 0x10
      - series: 'metagate_expiry_timestamp_seconds{kind="pinned_certificate",subject="old"}'
        values: 3600x10
      - series: 'metagate_expiry_due{kind="pinned_certificate",subject="old"}'
        values: 1x10
    alert_rule_test:
      - { alertname: MetagateExpiryImminent, eval_time: 3m }
      - alertname: MetagateExpiryImminent
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, kind: aggregate, subject: stuck }
            exp_annotations:
              summary: The aggregate stuck expires within 12 hours, or has expired.

  - name: entities left out are worth knowing
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="entities_left_out",severity="warning"}'
        values: 1x70
    alert_rule_test:
      - { alertname: MetagateEntitiesLeftOut, eval_time: 30m }
      - alertname: MetagateEntitiesLeftOut
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: info, instance: a, kind: entities_left_out }
            exp_annotations:
              summary: a leaves out entities that an upstream has.

  - name: a reserve has an hour to fill
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="reserve_incomplete",severity="warning"}'
        values: 1x70
    alert_rule_test:
      - { alertname: MetagateReserveIncomplete, eval_time: 30m }
      - alertname: MetagateReserveIncomplete
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: reserve_incomplete }
            exp_annotations:
              summary: a could not answer for every preloaded entity in an outage.

  - name: a failover is no outage of the store
    interval: 1m
    input_series:
      - series: 'metagate_store_up{instance="a",store="redis"}'
        values: 1 0 1 0x10
    alert_rule_test:
      - { alertname: MetagateStoreDown, eval_time: 2m }
      - alertname: MetagateStoreDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, store: redis }
            exp_annotations:
              summary: The redis store of a is down.

  - name: a mistake that is corrected at once does not alert
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="configuration_not_in_force",severity="warning"}'
        values: 1 1 0 1x15
    alert_rule_test:
      - { alertname: MetagateConfigurationNotInForce, eval_time: 11m }
      - alertname: MetagateConfigurationNotInForce
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: configuration_not_in_force }
            exp_annotations:
              summary: a runs with another configuration than its files hold.

  - name: the problem entities_invalid has an alert
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="entities_invalid",severity="warning"}'
        values: 0x9 1x80
    alert_rule_test:
      - { alertname: MetagateEntitiesInvalid, eval_time: 9m }
      - alertname: MetagateEntitiesInvalid
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: info, instance: a, kind: entities_invalid }
            exp_annotations:
              summary: a serves entities that break the schema.

  - name: the problem held_back has an alert
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="held_back",severity="warning"}'
        values: 0x9 1x80
    alert_rule_test:
      - { alertname: MetagateHeldBack, eval_time: 9m }
      - alertname: MetagateHeldBack
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: held_back }
            exp_annotations:
              summary: a holds a new version of a feed back.

  - name: the problem sudden_change has an alert
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="sudden_change",severity="warning"}'
        values: 0x9 1x80
    alert_rule_test:
      - { alertname: MetagateSuddenChange, eval_time: 9m }
      - alertname: MetagateSuddenChange
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: sudden_change }
            exp_annotations:
              summary: a serves an upstream that has shrunk or gone back.

  - name: the problem token_away has an alert
    interval: 1m
    input_series:
      - series: 'metagate_problems{instance="a",kind="token_away",severity="warning"}'
        values: 0x9 1x80
    alert_rule_test:
      - { alertname: MetagateTokenAway, eval_time: 9m }
      - alertname: MetagateTokenAway
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: token_away }
            exp_annotations:
              summary: a cannot use its signing key.

  - name: an outage is told on a proxy with one login in ten minutes
    interval: 1m
    input_series:
      - series: 'metagate_requests_total{mount="/a/",outcome="failed",code="502"}'
        values: 1x9 2x9 3x9 4x9 5x9
      - series: 'metagate_upstream_up{upstream="u"}'
        values: 1 0x48
      - series: 'metagate_expiry_timestamp_seconds{kind="stale_copy",subject="u"}'
        values: 7200x49
    alert_rule_test:
      - alertname: MetagateRequestsFailing
        eval_time: 28m
        exp_alerts:
          - exp_labels: { severity: warning, mount: /a/ }
            exp_annotations:
              summary: 100% of the requests to /a/ fail.
      - alertname: MetagateUpstreamDown
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, upstream: u }
            exp_annotations:
              summary: u is down.
      - alertname: MetagateStaleCopiesRunningOut
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: critical, kind: stale_copy, subject: u }
            exp_annotations:
              summary: The stale copies from u start to run out within 4 hours.

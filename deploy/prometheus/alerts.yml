# Example alerts for cbs. The station silences the SUs by itself, so "critical" is kept for when
# the primary user may be harmed, or nobody can tell. Fit the waits to your testbed.
groups:
  - name: cbs-primary-user
    rules:
      - alert: CbsBudgetExceeded
        expr: cbs_pu_receiver_worst_nacks > cbs_pu_receiver_allowed_nacks
        labels: { severity: critical }
        annotations:
          summary: A window of {{ $labels.receiver }} held {{ $value }} charged losses, heard or estimated, more than the budget allows.
          description: Run `cbs mute`, then `cbs report`. This alert stays until the station restarts.

      - alert: CbsSilenceUnconfirmed
        expr: cbs_reason{reason="unconfirmed"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A radio with no dead-man timer may still be transmitting.
          description: Start its agent, or switch the radio off.

      - alert: CbsPrimarySlowed
        # A PU that adapts its rate is harmed without losing packets. This compares packets per
        # second, once there has been a minute of each condition.
        expr: |
          (
            increase(cbs_pu_packets_total{sus="on"}[1h])
            / (increase(cbs_pu_listened_seconds_total{sus="on"}[1h]) > 60)
          ) / ignoring (sus) (
            increase(cbs_pu_packets_total{sus="silent"}[1h])
            / (increase(cbs_pu_listened_seconds_total{sus="silent"}[1h]) > 60)
          ) < 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: With the SUs on, the primary user sends {{ $value | humanizePercentage }} as many packets.
          description: It may be adapting its rate, which a budget of packets does not see. Lower the SUs' max_power_dbm.

      - alert: CbsUnprotectedHarmed
        # Once there have been 200 packets under each condition.
        expr: |
          (
            increase(cbs_unprotected_nacks_total{sus="on"}[1h])
            / (increase(cbs_unprotected_packets_total{sus="on"}[1h]) > 200)
          ) - ignoring (sus) (
            increase(cbs_unprotected_nacks_total{sus="silent"}[1h])
            / (increase(cbs_unprotected_packets_total{sus="silent"}[1h]) > 200)
          ) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: With the SUs on, {{ $labels.address }} loses {{ $value | humanizePercentage }} more of its packets.
          description: It is not protected. Give it a [[pu]] table, and send the station a SIGHUP.

  - name: cbs-station
    rules:
      - alert: CbsDown
        expr: up{job="cbs"} == 0 or cbs_stale == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The station does not answer, or its loop has stopped.
          description: The SUs fall silent when their leases end. See the station's log.

      - alert: CbsUnhealthy
        # By health and not by reason, so that a fault whose reason keeps changing still fires.
        expr: |
          cbs_healthy == 0
          unless ignoring (reason, routine) cbs_reason{reason=~"muted|no_feedback"} == 1
          unless cbs_stale == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A fault keeps the SUs silent.
          description: "`cbs status` gives the reason and the remedy."

      - alert: CbsNoFeedback
        expr: cbs_reason{reason="no_feedback"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: No ACK or NACK has been heard for 15 minutes.
          description: The primary user has stopped, or the station cannot hear it. Run `cbs doctor`.

      - alert: CbsMuted
        expr: cbs_reason{reason="muted"} == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: The SUs have been muted for an hour.
          description: Lift it with `cbs resume`.

      - alert: CbsAgentUnusable
        expr: sum without (state) (cbs_su_agent{state=~"away|joining|fault|slow|unsteady"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The agent of {{ $labels.su }} is away, faulty, unsteady or too slow.
          description: "`cbs status` says which. The other SUs carry on."

      - alert: CbsRepeatedJamming
        expr: increase(cbs_jams_total[30m]) > 3
        labels: { severity: warning }
        annotations:
          summary: The SUs keep jamming the primary user, or the station's own receiver.
          description: Move the station's antenna away from the SUs, or lower their max_power_dbm.

      - alert: CbsReceiverClipping
        expr: avg_over_time(cbs_receiver_clipped_ratio[5m]) > 0.001
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The receiver clips {{ $value | humanizePercentage }} of its samples.
          description: Lower its gain. A NACK that is not heard is not charged.

      - alert: CbsReceiverGaps
        expr: increase(cbs_receiver_gaps_total[10m]) > 10
        labels: { severity: warning }
        annotations:
          summary: The receiver keeps losing samples.
          description: Lower the load or the sample rate. A NACK that is not heard is not charged.

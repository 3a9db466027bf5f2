"""Where feedback comes from: timed events, the FeedbackSource protocol, and a module per source."""

# The value of `receiver.driver` for each source that gives no IQ samples, and its settings class.
# Those that do are in `hw.RECEIVERS`, and share `cbs.feedback.iq`.
SOURCES = {
    "json": "cbs.feedback.json_lines.source:JsonSettings",
    "pcap": "cbs.feedback.pcap.source:PcapSettings",
}

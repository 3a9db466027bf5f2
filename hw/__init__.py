"""Radios: the Receiver and Transmitter protocols, and one module per driver."""

# The value of `driver` in a configuration, and that driver's settings class.
RECEIVERS = {
    "loopback": "hw.loopback:LoopbackReceiverSettings",
    "recording": "hw.recordings.recording:RecordingSettings",
    "soapy": "hw.soapy.receiver:SoapyReceiverSettings",
    "zmq": "hw.zmq_iq:ZmqReceiverSettings",
}
TRANSMITTERS = {
    "loopback": "hw.loopback:LoopbackTransmitterSettings",
    "soapy": "hw.soapy.transmitter:SoapyTransmitterSettings",
    "xmlrpc": "hw.xmlrpc_radio:XmlRpcSettings",
    "command": "hw.command_radio:CommandSettings",
    "stdout": "hw.stdout_radio:StdoutSettings",
}

"""Air interfaces of primary users: samples to frames, frames to feedback."""

# A link's name, and its settings class.
LINKS = {
    "fsk": "cbs.links.fsk.settings:FskSettings",
    "wifi": "cbs.links.wifi.settings:WifiSettings",
    "nr-pucch0": "cbs.links.nr.settings:Pucch0Settings",
    "nr-pucch1": "cbs.links.nr.settings:Pucch1Settings",
    "external": "cbs.links.external:ExternalSettings",
}

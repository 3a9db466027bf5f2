"""A SoapySDR transmitter's gain, from silence to a measured point and back."""

import math

from hw.errors import RadioError
from hw.soapy.port import GAIN_TOLERANCE_DB, Port
from hw.soapy.power_table import Point, PowerTable


class Gain:
    """Starts at the least power. With no table, what a gain reads back as is not checked."""

    def __init__(
        self,
        radio: Port,
        table: PowerTable | None,
        on_settings: dict[str, str],
        off_settings: dict[str, str],
    ) -> None:
        self._port, self._verify = radio, table is not None
        self._on_settings, self._off_settings = on_settings, off_settings
        self.range_db = radio.gain_range_db()
        self.least_db = self.range_db[1 if table and table.reversed else 0]
        """The gain that gives the least power."""
        self.quiet = False
        """The gain is known to be at its least."""
        self.read_back_db = math.nan
        self._point: Point | None = None
        self.lower()

    def set(self, point: Point) -> None:
        """Set a measured gain, and raise RadioError if it does not read back as it did then."""
        if point == self._point:
            return
        self.raise_to(point.gain_db)
        self._point = point
        expected_db = point.gain_db if point.read_back_db is None else point.read_back_db
        if self._verify and not abs(self.read_back_db - expected_db) < GAIN_TOLERANCE_DB:
            raise RadioError(
                f"the gain was set to {point.gain_db:g} dB and reads back as "
                f"{self.read_back_db:g}, not {expected_db:g}, so the power is unknown; "
                "run cbs calibrate with a power meter"
            )

    def raise_to(self, gain_db: float) -> None:
        """Set any gain, by way of the least.

        A driver sets its stages one after another. Going straight from 24 to 23 dB, a HackRF turns
        one stage up by 13 dB before it switches the other off.
        """
        was_quiet, self.quiet = self.quiet, False
        if was_quiet:
            self._port.write_settings(self._on_settings)
        else:
            self._port.set_gain(self.least_db)
        self.read_back_db = self._port.set_gain(gain_db)

    def lower(self) -> None:
        """Set the least gain, and switch off. This alone may be called from another thread."""
        self._point = None
        if not self._port.replaced:
            self._port.set_gain(self.least_db)
            self._port.write_settings(self._off_settings)
        self.quiet = True

"""Which data to read."""

from fastsky.core.errors import InputError
from fastsky.core.records import frozen
from fastsky.files.paths import detector_name


@frozen
class InputSettings:
    disable_detectors: tuple[str, ...] = ()
    check_quality: bool = True  # obey the state vectors and quality masks stored with the strain
    open_data: tuple[str, ...] = ()  # detectors whose strain is downloaded; nothing else uses the network
    open_data_url: str = "https://gwosc.org"

    def __post_init__(self) -> None:
        for key in ("disable_detectors", "open_data"):
            given = getattr(self, key)
            words = (given if isinstance(given, str) else ",".join(given)).replace(",", " ").split()
            object.__setattr__(self, key, tuple(dict.fromkeys(detector_name(word, key) for word in words)))
        if not self.open_data_url.startswith(("https://", "http://")):
            raise InputError(f"open_data_url = {self.open_data_url!r} must start with https:// or http://.")

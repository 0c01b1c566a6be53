"""Notices in the schema of the LIGO/Virgo/KAGRA public alerts: written as JSON, and read as JSON or Avro."""

import base64
import io
import json
import time
from typing import Any

from fastsky.core.advice import warning_records
from fastsky.core.errors import InputError
from fastsky.core.event import Origin
from fastsky.core.notices import log
from fastsky.files.paths import PathLike
from fastsky.files.text import decode, one_line
from fastsky.io.products.fits import map_bytes, utc
from fastsky.io.products.summary import json_text
from fastsky.localization import Localization
from fastsky.waveforms.chirp import is_early_warning

AVRO_MAGIC = b"Obj\x01"
# GWCelery's significant_alert_far_threshold for compact binaries, in Hz: once a month, or once a year for
# the search below a solar mass. It also multiplies the rate by the number of searches, which we cannot know.
_SIGNIFICANT, _SIGNIFICANT_SUBSOLAR = 1 / (30 * 86400), 1 / (365 * 86400)


def alert_text(localization: Localization) -> str:
    """The notice. What the trigger does not state is empty text or null, never a guess."""
    trigger, codes = localization.trigger, localization.warning_codes
    origin = trigger.origin or Origin()
    name = trigger.name or ""
    if not name:
        log.warning("The trigger has no name, so the alert's superevent_id is empty. Give --id.")
    if origin.far is None:
        log.warning(
            "The trigger states no false-alarm rate, so the alert's far and significant are null, which the "
            "schema forbids. Give the search's coinc, or add far, in Hz, to the trigger."
        )
    threshold = _SIGNIFICANT_SUBSOLAR if origin.search.lower() == "ssm" else _SIGNIFICANT
    source = localization.source if "no-signal" not in codes else {}
    event = {
        "time": utc(trigger.gps_ns)[0][:-3] + "Z",
        "far": origin.far,
        "significant": None if origin.far is None else origin.far <= threshold,
        "instruments": localization.detectors,
        "group": "CBC",
        "pipeline": origin.pipeline,
        "search": origin.search,
        "properties": source.get("properties", {}),
        "classification": source.get("classification", {}),
        "mchirp_source": source.get("mchirp_source"),
        "duration": None,
        "central_frequency": None,
        "skymap": base64.b64encode(map_bytes(localization)).decode(),  # without the settings
    }
    return json_text(
        {
            "alert_type": "EARLYWARNING" if is_early_warning(localization.template) else "PRELIMINARY",
            "time_created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
            "superevent_id": name,
            **warning_records(codes),
            "urls": {},
            "external_coinc": None,
            "event": event,
        }
    )


def map_in_alert(data: bytes, path: PathLike) -> tuple[bytes, str | None]:
    """The FITS file inside a notice, and the event's name."""
    notice = _avro_notice(data, path) if data.startswith(AVRO_MAGIC) else _json_notice(data, path)
    if not (isinstance(notice, dict) and "event" in notice):
        raise InputError(f"{path} is not a FITS file or an alert. Give a HEALPix sky map.")
    event = notice["event"]
    skymap = event.get("skymap") if isinstance(event, dict) else None
    if not skymap:
        kind = "a retraction, which" if notice.get("alert_type") == "RETRACTION" else "an alert that"
        raise InputError(f"{path} is {kind} holds no map. Give another notice of the event.")
    try:
        content = skymap if isinstance(skymap, bytes) else base64.b64decode(skymap)
    except (ValueError, TypeError):
        raise InputError(f"The map in {path} is not whole base64 text. Copy the alert again.") from None
    return content, str(notice.get("superevent_id") or "").strip() or None


def _avro_notice(data: bytes, path: PathLike) -> Any:
    import fastavro

    try:
        return next(fastavro.reader(io.BytesIO(data)), None)
    except Exception as error:  # it fails in whatever way the damage leads it to
        raise InputError(f"{path} is not a whole Avro alert: {one_line(error)}. Copy it again.") from None


def _json_notice(data: bytes, path: PathLike) -> Any:
    """None if this is no JSON object."""
    try:
        text = decode(data, path).strip()
    except InputError:
        return None
    try:
        return json.loads(text) if text.startswith("{") else None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {one_line(error)}. Copy the alert again.") from None

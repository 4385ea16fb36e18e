"""One opening of a source with PyAV: its packets, stamped on the shared clock, and its errors."""

from __future__ import annotations

import errno
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from fractions import Fraction
from pathlib import Path
from typing import cast

import av
import numpy as np
from av.container import InputContainer
from av.video.codeccontext import VideoCodecContext

from mocap.errors import MocapError
from mocap.io.video.decoding import CONTAINERS, Decoder, opened_container
from mocap.live.clock import Clock, ClockOffset
from mocap.live.devices import DRIVER
from mocap.live.sources import CameraSource, Kind
from mocap.pipeline.live_settings import CameraSettings

TIME_BASE = Fraction(1, 1000)  # of the packets that a connection yields; it is Matroska's

_OPEN_SECONDS, _READ_SECONDS = 8.0, 3.0  # without an answer, after which a source is given up
_SETTLE_SECONDS = 1.0  # in which the frames that were buffered while opening are read
_POLL_SECONDS = 0.05  # between looks at the clock, which may be held
_RETRY_SECONDS = 0.002
_UNSTAMPED_FORMATS = ("mpjpeg", "mjpeg", "jpeg_pipe")  # FFmpeg invents their timestamps
_STREAM_OPTIONS = {
    # A playlist would open other files and addresses.
    "format_whitelist": ",".join(["rtsp", *_UNSTAMPED_FORMATS, CONTAINERS]),
    "protocol_whitelist": "http,https,tcp,tls",
    "rtsp_transport": "tcp",  # UDP loses packets, which damages all frames up to the next key frame
    "http_proxy": "",  # a proxy would see the password, and cannot reach a local camera
    "allowed_media_types": "video",
    "fpsprobesize": "0",
}
# Uncompressed video fills a USB 2 bus with one camera, so MJPEG is asked for first.
_DEVICE_FORMATS: dict[str, list[dict[str, str]]] = {
    "v4l2": [{"input_format": "mjpeg"}, {}],
    "dshow": [{"vcodec": "mjpeg"}, {}],
    "avfoundation": [{"pixel_format": "nv12"}, {}],
}
_BUSY = "another program is using it. Close that program"
_UNPLUGGED = "it is not plugged in. Check its cable"
_DEVICE_ERRORS = {
    errno.ENOSPC: (
        "the USB bandwidth is used up. Plug it into a port on another USB controller, not into "
        "the same hub, or lower `size=` or `fps=`"
    ),
    errno.EBUSY: _BUSY,
    errno.EIO: f"it does not offer this `size=` and `fps=`, or {_BUSY}",
    errno.EACCES: "you may not use it. Allow it in the privacy settings, or join the group 'video'",
    errno.ENOENT: _UNPLUGGED,
    errno.ENODEV: _UNPLUGGED,
}
_STREAM_ERRORS = {
    av.HTTPUnauthorizedError: "the user name or the password is wrong. Check the URL",
    av.HTTPForbiddenError: "this user may not see it. Check the camera's settings",
    av.HTTPNotFoundError: "it has no stream of that name. Check the URL's path",
    av.ExitError: "it does not answer. Check the address and the network",
    av.InvalidDataError: "it sends no video. Give the stream's URL, not that of its web page",
    av.ArgumentError: "it sends no video that is read here. Give an RTSP or MJPEG stream",
}


class Connection:
    """An open source. Its errors are MocapErrors that never hold the address."""

    def __init__(self, source: CameraSource, settings: CameraSettings) -> None:
        self._source = source
        with ExitStack() as stack:
            self._container = stack.enter_context(self._open(settings))
            self._video = video = Decoder(self._container, Path(source.name))
            self.stream = video.stream
            if not self.stream.width:
                raise MocapError(f"{source} sent no key frame. Set it to send one every second.")
            self._stack = stack.pop_all()
        self.decoder = cast(VideoCodecContext, self.stream.codec_context)
        self.decoder.thread_count = 1  # frame threads would each hold a frame back
        self.size = (self.decoder.width, self.decoder.height)
        self._size_reader = self.new_decoder()
        if self.decoder.name == "mjpeg":
            self._size_reader.skip_frame = "ALL"  # the header is enough
        self.rate, self.pixel_aspect = video.rate, video.pixel_aspect
        # A video on a web server has an end too.
        self.is_recording = source.kind is Kind.FILE or (self._container.duration or 0) > 0

    def _open(self, settings: CameraSettings) -> AbstractContextManager[InputContainer]:
        source = self._source
        if source.kind is Kind.FILE:
            return opened_container(Path(source.address))
        try:
            if source.kind is Kind.DEVICE:
                return _open_device(source.address, settings)
            return av.open(
                source.address,
                container_options=_STREAM_OPTIONS,
                timeout=(_OPEN_SECONDS, _READ_SECONDS),
                metadata_errors="replace",
            )
        except av.FFmpegError as error:
            cause = self._cause(error)
        # Outside the handler, so that no traceback shows FFmpeg's error with the URL.
        raise MocapError(f"{source} cannot be opened: {cause}.")

    def _cause(self, error: av.FFmpegError) -> str:
        if self._source.kind is Kind.DEVICE:
            known = _DEVICE_ERRORS.get(error.errno or 0)
        else:
            known = _STREAM_ERRORS.get(type(error))
        return known or f"{error.strerror}. Check the camera and its connection"

    def close(self) -> None:
        with suppress(av.FFmpegError):
            self._stack.close()

    def new_decoder(self) -> VideoCodecContext:
        """A second decoder of the stream, for another thread."""
        decoder = cast(VideoCodecContext, av.CodecContext.create(self.decoder.codec, "r"))
        decoder.extradata, decoder.thread_count = self.decoder.extradata, 1
        decoder.width, decoder.height = self.size
        if self.decoder.pix_fmt:
            decoder.pix_fmt = self.decoder.pix_fmt
        return decoder

    def size_at(self, packet: av.Packet) -> tuple[int, int]:
        """The image size from this packet on. It can change only at a key frame."""
        if packet.is_keyframe and self.decoder.name != "rawvideo":
            with suppress(av.FFmpegError):
                self._size_reader.decode(packet)
            self.size = (self._size_reader.width, self._size_reader.height)
        return self.size

    def packets(self, clock: Clock, stop: threading.Event) -> Iterator[av.Packet]:
        """Yield the packets as they come, with their capture times, until the source ends."""
        packets = (packet for packet in self._demux(stop) if packet.size)
        try:
            if self.is_recording:
                yield from self._play(packets, clock, stop)
            else:
                yield from self._receive(packets, clock)
            return
        except av.FFmpegError as error:
            cause = self._cause(error)
        raise MocapError(f"{self._source} stopped: {cause}.")

    def _demux(self, stop: threading.Event) -> Iterator[av.Packet]:
        while True:
            try:
                yield from self._container.demux(self.stream)
                return
            except av.BlockingIOError:  # AVFoundation does not wait for the next frame
                if stop.wait(_RETRY_SECONDS):
                    return

    def _play(
        self, packets: Iterator[av.Packet], clock: Clock, stop: threading.Event
    ) -> Iterator[av.Packet]:
        """Release each packet at its decoding time, at which a frame is due."""
        due = -1 / self.rate
        for packet in packets:
            if packet.pts is None:
                _stamp(packet, due + 1 / self.rate)
            else:
                _shift(packet, -self._video.origin)
            due = max(due, seconds(packet.dts if packet.dts is not None else packet.pts))
            while (early := due - clock.now()) > 0:
                if stop.wait(min(early, _POLL_SECONDS)):
                    return
            yield packet

    def _receive(self, packets: Iterator[av.Packet], clock: Clock) -> Iterator[av.Packet]:
        """Hold the first packets until the clock's offset and the true frame rate are known."""
        is_stamped = self._container.format.name not in _UNSTAMPED_FORMATS
        offset = ClockOffset()
        settled_at = clock.now() + _SETTLE_SECONDS
        held: list[av.Packet] | None = []
        for packet in packets:
            arrival = clock.now()
            if not is_stamped:
                _stamp(packet, arrival)
            if packet.pts is None:
                continue
            if packet.dts is not None:
                offset.update(float(packet.dts * packet.time_base), arrival)
            if held is None:
                yield _shift(packet, offset.seconds)
            # Without timestamps, there is no telling when the buffered frames were captured.
            elif is_stamped or arrival > settled_at - _SETTLE_SECONDS / 2:
                held.append(packet)
                if arrival > settled_at and len(held) > 2 and offset.seconds < np.inf:
                    self._measure_rate(held)
                    yield from (_shift(earlier, offset.seconds) for earlier in held)
                    held = None

    def _measure_rate(self, packets: list[av.Packet]) -> None:
        """A device states its rate, but what FFmpeg states of a stream is a guess."""
        span = np.ptp([packet.pts or 0 for packet in packets]) * float(packets[0].time_base)
        if self._source.kind is Kind.STREAM and span > 0:
            self.rate = max(round((len(packets) - 1) / span), 1)


def seconds(ticks: int | None) -> float:
    """A packet's or a frame's timestamp on the shared clock."""
    return (ticks or 0) * float(TIME_BASE)


def _stamp(packet: av.Packet, time: float) -> None:
    packet.time_base = TIME_BASE
    packet.pts = packet.dts = round(time / TIME_BASE)
    packet.duration = 0


def _shift(packet: av.Packet, offset: float) -> av.Packet:
    """Add seconds to the packet's timestamps, and convert them to TIME_BASE."""
    unit = float(packet.time_base)
    packet.pts, packet.dts = (
        None if stamp is None else round((stamp * unit + offset) / TIME_BASE)
        for stamp in (packet.pts, packet.dts)
    )
    packet.time_base, packet.duration = TIME_BASE, 0
    return packet


def _open_device(address: str, settings: CameraSettings) -> InputContainer:
    mode = {"video_size": "{}x{}".format(*settings.pixels), "framerate": f"{settings.fps:g}"}

    def open_with(options: dict[str, str]) -> InputContainer:
        timeout = (_OPEN_SECONDS, _READ_SECONDS)
        return av.open(address, "r", DRIVER, container_options=mode | options, timeout=timeout)

    preferred, fallback = _DEVICE_FORMATS[DRIVER]
    try:
        return open_with(preferred)
    except av.FFmpegError as error:
        if error.errno not in (errno.EINVAL, errno.EIO):  # those of a format that it lacks
            raise
    return open_with(fallback)

"""What /metrics reports."""

import time

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .served_model import Generated

_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 1000, 2500)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.requests = self._counter("requests", "POST requests.", "route", "status")
        self.latency = self._seconds("request_latency", "From arrival to answer.", "status")
        self.wait = self._seconds("queue_wait", "From joining the queue to running.")
        self.pending = Gauge(
            "picard_queue_pending", "Requests and jobs that wait or run.", registry=self.registry
        )
        self.jobs = self._counter("video_jobs", "Video jobs that have ended.", "status")
        self.clip_bytes = Gauge(
            "picard_video_bytes", "The size of the clips on disk.", registry=self.registry
        )
        self._sampling = self._seconds("sampling", "The pipeline's time for one image or clip.")
        self._counts = {
            name: self._counter(name, f"The {name} of all finished images and clips.")
            for name in ("steps", "rounds", "evaluations")
        }
        self._counts["interpolated"] = self._counter(
            "interpolated", "Those of the steps that needed no evaluation."
        )

    def record(self, generated: Generated) -> None:
        self._sampling.observe(generated.seconds)
        for name, counter in self._counts.items():
            counter.inc(getattr(generated.report, name))

    def middleware(self, app: ASGIApp) -> ASGIApp:
        async def measured(scope: Scope, receive: Receive, send: Send) -> None:
            start = time.perf_counter()

            async def observing(message: Message) -> None:
                if message["type"] == "http.response.start":
                    # A label for each unknown path would grow without end.
                    route = getattr(scope.get("route"), "path", "unknown")
                    self.requests.labels(route, message["status"]).inc()
                    self.latency.labels(message["status"]).observe(time.perf_counter() - start)
                await send(message)

            await app(scope, receive, observing if scope.get("method") == "POST" else send)

        return measured

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"picard_{name}", text, labels, registry=self.registry)

    def _seconds(self, name: str, text: str, *labels: str) -> Histogram:
        name = f"picard_{name}_seconds"
        return Histogram(name, text, labels, registry=self.registry, buckets=_SECONDS)

"""OpenAI's video API, which SGLang's server shares: make a job, follow it, and fetch its clip."""

import asyncio
from typing import Any, BinaryIO

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse

from .bodies import MAX_UPLOAD_BYTES, documented, fields_in, file_in, is_form, open_form, read_json
from .errors import Refusal, as_refusals
from .fields import Page, VideoRequest
from .job_store import Job
from .queue import Queue
from .served_model import ServedModel, report_headers
from .uploads import inline_file, read_upload
from .video_jobs import VideoJobs
from .video_plans import IMAGE_FIELD, VideoPlan, VideoPlanner

# How a form spells the object that may stand for the file.
_REFERENCES = (f"{IMAGE_FIELD}[image_url]", f"{IMAGE_FIELD}[file_id]")


def routes(served: ServedModel, queue: Queue, jobs: VideoJobs) -> APIRouter:
    router = APIRouter()
    planner = VideoPlanner(served) if served.makes_video else None
    planning = asyncio.Lock()  # One upload at a time, which bounds their memory.

    def plan(body: VideoRequest, file: BinaryIO | None) -> VideoPlan:
        assert planner is not None
        return planner.plan(body, None if file is None else read_upload(IMAGE_FIELD, file))

    async def start(body: VideoRequest, file: BinaryIO | None) -> Job:
        async with planning:
            queue.require_room()
            with as_refusals(400):
                return await jobs.start(await asyncio.to_thread(plan, body, file))

    def find(video_id: str) -> Job:
        if (job := jobs.store.get(video_id)) is None:
            message = "There is no video with that id. It may have expired or been deleted."
            raise Refusal(404, message, param="video_id", code="video_not_found")
        return job

    @router.post("/v1/videos", openapi_extra=documented(VideoRequest))
    async def create_video(request: Request) -> Job:
        served.require_kind(video=True)
        if not is_form(request):
            fields = await read_json(request, MAX_UPLOAD_BYTES)
            reference = fields.pop(IMAGE_FIELD, None)
            return await start(VideoRequest.parse(fields, typed=True), _inline(reference))
        async with open_form(request) as form:
            body = VideoRequest.parse(fields_in(form, IMAGE_FIELD, *_REFERENCES), typed=False)
            reference = next(filter(None, map(form.get, _REFERENCES)), None)
            return await start(body, file_in(form, IMAGE_FIELD) or _inline(reference))

    @router.get("/v1/videos")
    async def list_videos(request: Request) -> dict[str, Any]:
        page, listed = (
            Page.parse(dict(request.query_params), typed=False),
            jobs.store.oldest_first(),
        )
        # Ids sort by age, so the list goes on even after one that has been deleted.
        if page.order == "asc":
            listed = [job for job in listed if not page.after or job.id > page.after]
        else:
            listed = [job for job in listed[::-1] if not page.after or job.id < page.after]
        shown = listed[: page.limit]
        return {
            "object": "list",
            "data": [job.model_dump() for job in shown],
            "first_id": shown[0].id if shown else None,
            "last_id": shown[-1].id if shown else None,
            "has_more": len(listed) > len(shown),
        }

    @router.get("/v1/videos/{video_id}")
    async def retrieve_video(video_id: str) -> Job:
        return find(video_id)

    @router.get("/v1/videos/{video_id}/content", response_class=Response)
    async def download_video(video_id: str, variant: str = "video") -> Response:
        job = find(video_id)
        if variant != "video":
            message = "This service makes no thumbnails or sprite sheets. Leave out 'variant'."
            raise Refusal(400, message, param="variant", code="invalid_value")
        if job.error is not None:
            raise Refusal(404, f"This video failed: {job.error['message']}", code="video_failed")
        if job.status != "completed":
            message = "This video is not ready. Fetch it once its status is completed."
            raise Refusal(404, message, code="video_not_ready")
        if not (path := jobs.store.clip_path(job)).is_file():
            message = "This video's file is gone from the service's disk. Make it again."
            raise Refusal(404, message, param="video_id", code="video_not_found")
        headers = report_headers(job.report or {})
        return FileResponse(path, media_type="video/mp4", filename=path.name, headers=headers)

    @router.delete("/v1/videos/{video_id}")
    async def delete_video(video_id: str) -> dict[str, Any]:
        await jobs.delete(find(video_id).id)
        return {"id": video_id, "object": "video.deleted", "deleted": True}

    return router


def _inline(reference: Any) -> BinaryIO | None:
    """Decode a data URL that stands in an object, as in OpenAI's API, or bare, as in SGLang's."""
    if reference is None:
        return None
    url = reference.get("image_url") if isinstance(reference, dict) else reference
    return inline_file(IMAGE_FIELD, url)

// The jobs that pools are running.

/** @import { PoolStatus } from "./openapi.js" */
/** @import { View } from "./parts.js" */
import { span } from "./format.js";
import { cancelJob, canCancel } from "./forms/pools.js";
import { buttons, fill, table } from "./parts.js";

/** It is false if there is none. @param {View} view @param {PoolStatus[]} pools */
export function jobTable(view, pools) {
  const jobs = pools.flatMap(({ name: pool, all_jobs }) =>
    all_jobs.map((job) => {
      const name = job.volume ? `${job.kind} of ${pool}/${job.volume}` : `${job.kind} of ${pool} ${job.group}`.trim();
      return { ...job, pool, name };
    }),
  );
  return (
    jobs.length > 0 &&
    table(
      jobs,
      (job) => job.name,
      {
        Job: (job) => job.name,
        Progress: (job) => fill(job.done_bytes, job.total_bytes),
        Outlook: ({ error, seconds_left }) =>
          error ? `Held up: ${error}` : seconds_left ? `${span(seconds_left)} left` : "–",
        "": (job) => buttons(view, job.name, { Stop: canCancel(job.pool, job) && (() => cancelJob(job.pool, job)) }),
      },
      "",
    )
  );
}

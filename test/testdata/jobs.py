"""jobs.py URL FOLDER FIRST END: enqueue numbered RQ jobs until the connection breaks.

Prints each number once it is acknowledged. The worker imports this file for the job.
"""

import pathlib
import sys
import time

import redis
import rq

SLOW_JOB = 3


def job(n, folder):
    if n == SLOW_JOB:
        pathlib.Path(folder, "slow-job-began").touch()
        while not pathlib.Path(folder, "slow-job-may-end").exists():
            time.sleep(0.01)
    return rq.get_current_job().connection.hincrby("runs", n, 1)


def main(url, folder, first, end):
    queue = rq.Queue(connection=redis.Redis.from_url(url))
    try:
        for n in range(int(first), int(end)):
            queue.enqueue("jobs.job", n, folder, job_id=f"job-{n}")
            print(n)
            # Keep the backlog short while the worker is still starting.
            while n > SLOW_JOB and not pathlib.Path(folder, "slow-job-began").exists():
                time.sleep(0.01)
    except redis.ConnectionError:
        pass


if __name__ == "__main__":
    main(*sys.argv[1:])

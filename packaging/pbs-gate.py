"""PBS's last check before a start. Whatever goes wrong here, the job starts.

qmgr -c 'create hook restage_gate event=runjob'
qmgr -c 'import hook restage_gate application/x-python default /usr/libexec/restage/pbs-gate.py'
"""

import subprocess
from typing import Optional

import pbs  # type: ignore[import-not-found]

RESTAGE = "/usr/bin/restage"


def objection(job: str, owner: str) -> Optional[str]:
    command = [RESTAGE, "gate", job, "--user", owner]
    try:
        gate = subprocess.run(command, stdout=subprocess.PIPE, timeout=5, check=False)
    except (OSError, subprocess.SubprocessError) as error:
        pbs.logmsg(pbs.LOG_WARNING, f"restage: job {job} may start, unchecked: {error}")
        return None
    return gate.stdout.decode(errors="replace").strip() if gate.returncode == 1 else None


event = pbs.event()
reason = objection(str(event.job.id), str(event.job.euser))
if reason is None:
    event.accept()
else:
    # The job stays queued, and is tried again in each scheduling cycle.
    event.reject(f"restage: {reason}")

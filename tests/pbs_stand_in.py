"""A stand-in for PBS's commands, for machines that cannot run PBS.

Usage: pbs_stand_in.py FOLDER Pbs|Torque COMMAND [ARGUMENT...]

Its refusals and the form of its answers come from recorded/openpbs. It has OpenPBS's habits, with
job history on, that restage must cope with: a failed parent deletes everything behind it, a parent
that is deleted while queued leaves its children held, an array counts as its last task, and the
command line's dependencies replace the script's. Torque's differences follow its manual.
"""

import fcntl
import getopt
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

HOME = Path(sys.argv[1])
TORQUE = sys.argv[2] == "Torque"
LETTERS = "a:A:C:e:hIj:l:m:M:N:o:p:P:q:r:S:v:VW:z" + ("d:F:t:w:" if TORQUE else "fJ:")
OVER = "C" if TORQUE else "F"


def replay(name):
    text = (Path(__file__).parent / "recorded/openpbs" / f"{name}.txt").read_text()
    code, out, err = re.split(r"--- (?:exit: |stdout\n|stderr\n)", text)[1:]
    sys.stdout.write(out)
    sys.stderr.write(err)
    sys.exit(int(code))


@contextmanager
def server():
    """The jobs, locked. Whatever may start afterwards is started."""
    if (HOME / "down").exists():
        replay("submit-error-server-down")
    with open(HOME / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        file = HOME / "jobs.json"
        jobs = json.loads(file.read_text()) if file.exists() else {}
        yield jobs
        schedule(jobs)
        file.write_text(json.dumps(jobs))


def schedule(jobs):
    for name, job in jobs.items():
        for kind, parent in list(job["waits"]) if not job["over"] else []:
            before = jobs.get(parent, {"over": True, "exit": None, "doomed": True})
            if not before["over"] or (before["exit"] is None and not before.get("doomed")):
                continue
            wanted = {"afterok": before["exit"] == 0, "afternotok": before["exit"] != 0}
            if before.get("doomed") or not wanted.get(kind.removesuffix("array"), True):
                job.update(over=True, doomed=True)
            else:
                job["waits"].remove([kind, parent])
        if not (job["over"] or job["holds"] or job["waits"] or job["runner"]):
            command = [sys.executable, "-S", __file__, *sys.argv[1:3], "execute", name]
            quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
            job["runner"] = subprocess.Popen(command, start_new_session=True, **quiet).pid


def script_options(script):
    words = []
    for line in script.decode(errors="replace").replace("\\\n", "").splitlines():
        if line.strip().startswith("#PBS"):
            words += shlex.split(line.strip()[4:])
        elif line.strip() and line.strip()[0] not in "#:":
            break
    options, stray = getopt.getopt(words, LETTERS)
    if stray:
        replay("submit-error-comma-space")
    return options


def pairs(options, letter):
    items = (item for key, value in options if key == letter for item in re.split(r",(?=\w+=)", value))
    return [item.partition("=")[::2] for item in items]


def qsub(arguments):
    if arguments == ["--version"]:
        return print("Version: 6.1.3", file=sys.stderr) if TORQUE else replay("version")
    try:
        given, operands = getopt.getopt(arguments, LETTERS)
    except getopt.GetoptError:
        replay("submit-script-args")
    if len(operands) > 1:
        replay("submit-script-args")
    script = Path(operands[0]).read_bytes() if operands else sys.stdin.buffer.read()
    if b"\r\n" in script:
        replay("submit-error-crlf")
    scripted = script_options(script)
    options, resources = dict(scripted + given), dict(pairs(scripted + given, "-l"))
    if options.get("-q", "batch") not in ("batch", "dataxfer"):
        replay("submit-error-queue")
    if not set(resources) <= {"walltime", "nodes", "mem", "ncpus", "procs" if TORQUE else "select"}:
        replay("submit-error-resource")
    lists = [[v for k, v in pairs(source, "-W") if k == "depend"] for source in (given, scripted)]
    terms = [term.split(":") for text in lists[0] or lists[1] for term in text.split(",")]
    waits = [[kind, parent] for kind, *parents in terms for parent in parents]
    if any(kind.endswith("array") != (TORQUE and "[]" in parent) for kind, parent in waits):
        replay("submit-error-dependency-syntax")
    array = options.get("-J") or options.get("-t")
    first, last = map(int, array.split("-")) if array else (0, -1)
    variables = dict(os.environ) if "-V" in options else {"PATH": "/usr/bin:/bin", "HOME": str(HOME)}
    variables |= dict(pairs(given, "-v") or pairs(scripted, "-v")) | {"PBS_O_WORKDIR": os.getcwd()}
    with server() as jobs:
        number = len(jobs) + 1
        name = f"{number}{'[]' if array else ''}.head"
        (HOME / f"{number}.SC").write_bytes(script)
        title = options.get("-N", Path(operands[0]).name if operands else "STDIN")
        jobs[name] = {
            **dict.fromkeys(["over", "exit", "runner", "started"]),
            "script": str(HOME / f"{number}.SC"),
            "title": title,
            "options": options,
            "resources": resources,
            "variables": variables,
            "output": os.path.abspath(options.get("-o", f"{title}.o{number}")),
            "holds": "u" if "-h" in options else "",
            "waits": waits,
            "indexes": list(range(first, last + 1)),
            "tasks": {},
        }
    if "-z" not in options:
        print(name, flush=True)
    while ("block", "true") in pairs(scripted + given, "-W"):
        time.sleep(0.1)
        with server() as jobs:
            job = jobs[name]
        if job["over"]:
            sys.exit(3 if job["exit"] is None else job["exit"])


def begin_time(job):
    stamp = job["options"].get("-a")
    return stamp and time.mktime(time.strptime(stamp if "." in stamp else f"{stamp}.00", "%Y%m%d%H%M.%S"))


def execute(arguments):
    [name] = arguments
    while True:
        with server() as jobs:
            job = jobs[name]
        if (begin_time(job) or 0) <= time.time():
            break
        time.sleep(0.2)
    signal.signal(signal.SIGTERM, lambda *_: None)
    with server() as jobs:
        jobs[name]["started"] = True
    line = Path(job["script"]).read_bytes().split(b"\n")[0]
    interpreter = line[2:].split() if line.startswith(b"#!") else ["sh"]
    for index in job["indexes"] or [None]:
        variables = job["variables"] | {"PBS_JOBID": name.replace("[]", f"[{index}]")}
        if index is not None:
            variables["PBS_ARRAYID" if TORQUE else "PBS_ARRAY_INDEX"] = str(index)
        with open(job["output"], "ab") as output:
            streams = {"stdout": output, "stderr": output}
            code = subprocess.call([*interpreter, job["script"]], env=variables, cwd=HOME, **streams)
        job["tasks"][index] = code = code if code >= 0 else 128 - code
    if TORQUE:
        code = max(job["tasks"].values())
    with server() as jobs:
        jobs[name].update(over=True, exit=code, tasks=job["tasks"] if job["indexes"] else {})


def record(name, job):
    failed = job["exit"] or any(job["tasks"].values())
    holds = job["holds"] + ("s" if job["waits"] else "")
    state = OVER if job["over"] else "R" if job["started"] else "H" if holds else "W"
    fields = {
        "Job_Name": job["title"],
        "Job_Owner": f"{Path(HOME).owner()}@head",
        "job_state": state,
        "queue": job["options"].get("-q", "batch"),
        "Account_Name": job["options"].get("-A"),
        "depend": ",".join(f"{kind}:{parent}@head" for kind, parent in job["waits"]) or None,
        "Execution_Time": None if job["started"] else begin_time(job) and time.ctime(begin_time(job)),
        "Hold_Types": holds or "n",
        "Priority": job["options"].get("-p", 0),
        **{f"Resource_List.{key}": value for key, value in job["resources"].items()},
        "substate": (91 if job.get("deleted") else 93 if failed else 92) if job["over"] else 10,
        "Variable_List": ",".join(f"{key}={value}" for key, value in job["variables"].items()),
        "exit_status" if TORQUE else "Exit_status": job["exit"],
    }
    lines = (f"    {key} = {value}" for key, value in fields.items() if value is not None)
    wrapped = ("\n\t".join(re.findall(".{1,78}", line)) for line in lines)
    return "\n".join([f"Job Id: {name}", *wrapped, ""])


def each_job(command, names, action, shows_history=False):
    code = 0
    with server() as jobs:
        for name in names:
            if name not in jobs:
                code, complaint = 153, f"Unknown Job Id {name}"
            elif jobs[name]["over"] and not shows_history:
                code, complaint = 35, f"Job has finished {name}"
            else:
                action(name, jobs[name])
                continue
            print(f"{command}: {complaint}", file=sys.stderr)
    sys.exit(code)


def qstat(arguments):
    options, names = getopt.getopt(arguments, "fQt" if TORQUE else "fQtx")
    if ("-Q", "") in options:
        replay("queue-limits" if names == ["dataxfer"] else "submit-error-queue")
    with server() as jobs:
        names = names or [name for name, job in jobs.items() if not job["over"]]
    each_job("qstat", names, lambda *job: print(record(*job)), TORQUE or ("-x", "") in options)


def qdel(arguments):
    def delete(_, job):
        job.update(deleted=True, over=not job["started"], doomed=bool(job["waits"]))
        if job["runner"]:
            with suppress(ProcessLookupError):
                os.killpg(job["runner"], signal.SIGTERM)

    each_job("qdel", arguments, delete)


def change_holds(command, arguments, change):
    options, names = getopt.getopt(arguments, "h:")
    kinds = set(dict(options).get("-h", "u"))

    def apply(_, job):
        job["holds"] = "".join(sorted(change(set(job["holds"]), kinds), reverse=True))

    each_job(command, names, apply)


def qhold(arguments):
    change_holds("qhold", arguments, set.union)


def qrls(arguments):
    change_holds("qrls", arguments, set.difference)


def qalter(arguments):
    options, names = getopt.getopt(arguments, "a:")
    each_job("qalter", names, lambda _, job: job["options"].update(options))


COMMANDS = {command.__name__: command for command in (qsub, qstat, qdel, qhold, qrls, qalter, execute)}
COMMANDS[sys.argv[3]](sys.argv[4:])

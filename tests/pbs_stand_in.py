"""A stand-in for PBS's commands, for machines that cannot run PBS.

Usage: pbs_stand_in.py FOLDER Pbs|Torque COMMAND [ARGUMENT...]

Its refusals and the form of its answers come from recorded/openpbs. It has the habits of OpenPBS that
restage must cope with:

- A failed parent deletes everything behind it, and one that is deleted while queued leaves its
  children held. A parent that qalter has replaced still deletes its former child when it fails.
- An array counts as its last task. A task that is deleted unstarted shows the array's attributes.
- The command line's dependencies replace the script's. They are looked at only when a job leaves
  the routing queue `route`, which a held or waiting job does not.
- Given a forgotten id after a live one, qdel crashes the server.
- With the file FOLDER/no-history, a job is forgotten as soon as it has ended.

Torque's differences follow its source. Mail goes to the file FOLDER/mail.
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
HISTORY = not (HOME / "no-history").exists()
OUT_OF_TIME = -29


def recorded(name):
    text = (Path(__file__).parent / "recorded/openpbs" / f"{name}.txt").read_text()
    return re.split(r"--- (?:exit: |stdout\n|stderr\n)", text)[1:]


def replay(name):
    code, out, err = recorded(name)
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


def is_forgotten(job):
    return job is None or (job["over"] and not HISTORY)


def take_up_dependencies(jobs, job):
    for wait in list(job["waits"]):
        parent = jobs.get(wait[1])
        if is_forgotten(parent):
            job.update(over=True, doomed=True)
        elif parent["over"] and parent["exit"] is None:
            job["waits"].remove(wait)


def schedule(jobs):
    for name, job in jobs.items():
        if not (job["routed"] or job["over"] or job["holds"] or (begin_time(job) or 0) > time.time()):
            job["routed"] = True
            take_up_dependencies(jobs, job)
        if job["over"] or not job["routed"]:
            continue
        for kind, parent in job["waits"] + job["former"]:
            before = jobs[parent]
            if not before["over"] or (before["exit"] is None and not before.get("doomed")):
                continue
            wanted = {"afterok": before["exit"] == 0, "afternotok": before["exit"] != 0}
            if before.get("doomed") or not wanted.get(kind.removesuffix("array"), True):
                job.update(over=True, doomed=True)
            elif [kind, parent] in job["waits"]:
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
    items = (item for key, value in options if key == letter for item in re.split(r"(?<!\\),(?=\w+=)", value))
    return [item.replace("\\,", ",").partition("=")[::2] for item in items]


def dependencies(lists):
    terms = [term.split(":") for text in lists for term in text.strip('"').split(",") if term]
    return [[kind, parent] for kind, *parents in terms for parent in parents]


def indexes(text):
    ranges = [re.fullmatch(r"(\d+)(?:-(\d+)(?::(\d+))?)?", part).groups() for part in text.split("%")[0].split(",")]
    return [n for first, last, step in ranges for n in range(int(first), int(last or first) + 1, int(step or 1))]


def qsub(arguments):
    if arguments == ["--version"]:
        return print("Version: 6.1.3", file=sys.stderr) if TORQUE else replay("version")
    try:
        given, operands = (getopt.gnu_getopt if TORQUE else getopt.getopt)(arguments, LETTERS)
    except getopt.GetoptError:
        replay("submit-script-args")
    if len(operands) > 1:
        replay("submit-script-args")
    script = Path(operands[0]).read_bytes() if operands else sys.stdin.buffer.read()
    if b"\r\n" in script:
        replay("submit-error-crlf")
    scripted = script_options(script)
    options, resources = dict(scripted + given), dict(pairs(scripted + given, "-l"))
    if options.get("-q", "batch") not in ("batch", "dataxfer", "route"):
        replay("submit-error-queue")
    if not set(resources) <= {"walltime", "nodes", "mem", "ncpus", *(["procs"] if TORQUE else ["select", "place"])}:
        replay("submit-error-resource")
    lists = [[v for k, v in pairs(source, "-W") if k == "depend"] for source in (given, scripted)]
    waits = dependencies((lists[0] or lists[1])[-1 if TORQUE else 0 :])
    if any(kind.endswith("array") != (TORQUE and "[]" in parent) for kind, parent in waits):
        replay("submit-error-dependency-syntax")
    array = options.get("-J") or options.get("-t")
    if array and not TORQUE and (not re.fullmatch(r"\d+-\d+(:\d+)?(%\d+)?", array) or re.match(r"(\d+)-\1\b", array)):
        replay("submit-error-dependency-syntax")
    variables = {"PATH": "/usr/bin:/bin", "HOME": str(HOME)} | dict(pairs([("-v", options.get("-v", ""))], "-v"))
    variables |= (dict(os.environ) if "-V" in options else {}) | {"PBS_O_WORKDIR": os.getcwd()}
    with server() as jobs:
        number = len(jobs) + 1
        name = f"{number}{'[]' if array else ''}.head"
        (HOME / f"{number}.SC").write_bytes(script)
        title = options.get("-N", Path(operands[0]).name if operands else "STDIN")
        jobs[name] = {
            **dict.fromkeys(["over", "exit", "runner", "started", "task"]),
            "script": str(HOME / f"{number}.SC"),
            "title": title,
            "arguments": " ".join(arguments),
            "submitted": time.time(),
            "options": options,
            "resources": resources,
            "variables": {name: value for name, value in variables.items() if name},
            "output": os.path.abspath(options.get("-o", f"{title}.o{number}")),
            "holds": "u" if "-h" in options else "",
            "routed": options.get("-q") != "route",
            "waits": waits,
            "former": [],
            "indexes": indexes(array) if array else [],
            "tasks": {},
        }
        if jobs[name]["routed"]:
            take_up_dependencies(jobs, jobs[name])
    if "-z" not in options:
        print(name, flush=True)
    while ("block", "true") in pairs(scripted + given, "-W"):
        time.sleep(0.1)
        with server() as jobs:
            job = jobs[name]
        if job["over"] and (HISTORY or not job.get("doomed")):
            sys.exit(3 if job["exit"] is None else job["exit"])


def begin_time(job):
    stamp = job["options"].get("-a")
    return stamp and time.mktime(time.strptime(stamp if "." in stamp else f"{stamp}.00", "%Y%m%d%H%M.%S"))


def run_task(name, job, index):
    line = Path(job["script"]).read_bytes().split(b"\n")[0]
    interpreter = line[2:].split() if line.startswith(b"#!") else ["sh"]
    variables = job["variables"] | {"PBS_JOBID": name.replace("[]", f"[{index}]")}
    if index is not None:
        variables["PBS_ARRAYID" if TORQUE else "PBS_ARRAY_INDEX"] = str(index)
        variables["PBS_ARRAY_ID"] = name
    parts = job["resources"].get("walltime", "99:00:00").split(":")
    limit = sum(int(part) * 60**at for at, part in enumerate(reversed(parts)))
    with open(job["output"], "ab") as output:
        task = subprocess.Popen([*interpreter, job["script"]], env=variables, cwd=HOME, stdout=output, stderr=output)
    try:
        code = task.wait(limit)
    except subprocess.TimeoutExpired:
        os.killpg(0, signal.SIGTERM)
        task.wait()
        return OUT_OF_TIME
    return code if code >= 0 else 128 - code


def execute(arguments):
    [name] = arguments
    while True:
        with server() as jobs:
            job = jobs[name]
        if (begin_time(job) or 0) <= time.time():
            break
        time.sleep(0.2)
    signal.signal(signal.SIGTERM, lambda *_: None)
    code = None
    for index in job["indexes"] or [None]:
        with server() as jobs:
            if str(index) in jobs[name]["tasks"] or jobs[name].get("deleted"):
                continue
            jobs[name].update(started=time.time(), task=index)
        code = run_task(name, job, index)
        with server() as jobs:
            jobs[name]["tasks"] |= {} if index is None else {str(index): code}
    with server() as jobs:
        job = jobs[name]
        if job.pop("rerun", False):
            return job.update(runner=None, started=None)
        job.update(over=True, exit=max([code, *job["tasks"].values()]) if TORQUE else code)
        if "e" in job["options"].get("-m", ""):
            with open(HOME / "mail", "a") as mail:
                print(job["options"].get("-M"), name, "Exit_status", job["exit"], file=mail)


def attributes(name, job, jobs):
    failed = job["exit"] or any(job["tasks"].values())
    holds = job["holds"] + ("s" if job["waits"] and job["routed"] else "")
    state = OVER if job["over"] else "R" if job["started"] else "H" if holds else "W"
    depend = [f"{kind}:{parent}@head" for kind, parent in job["waits"]] + [
        f"{kind.replace('after', 'before')}:{child}@head"
        for child, other in jobs.items()
        for kind, parent in other["waits"] + other["former"]
        if parent == name and other["routed"] and not other["over"]
    ]
    left = [str(n) for n in job["indexes"] if str(n) not in job["tasks"] and n != job["task"]]
    return {
        "Job_Name": job["title"],
        "Job_Owner": f"{Path(HOME).owner()}@head",
        "job_state": state,
        "queue": job["options"].get("-q", "batch"),
        "Account_Name": job["options"].get("-A"),
        "ctime": time.ctime(job["submitted"]),
        "depend": ",".join(depend) or None,
        "Execution_Time": None if job["started"] else begin_time(job) and time.ctime(begin_time(job)),
        "Hold_Types": holds or "n",
        "Mail_Points": job["options"].get("-m", "a"),
        "Mail_Users": job["options"].get("-M"),
        "Priority": job["options"].get("-p", 0),
        **{f"Resource_List.{key}": value for key, value in job["resources"].items()},
        "start_time" if TORQUE else "stime": job["started"] and time.ctime(job["started"]),
        "substate": (91 if job.get("deleted") else 93 if failed else 92) if job["over"] else 10,
        "Variable_List": ",".join(f"{key}={value}" for key, value in job["variables"].items()),
        "exit_status" if TORQUE else "Exit_status": job["exit"],
        "submit_args" if TORQUE else "Submit_arguments": job["arguments"],
        "array_indices_remaining": (",".join(left) or "-") if job["indexes"] and not TORQUE else None,
    }


def show(name, fields):
    lines = (f"    {key} = {value}" for key, value in fields.items() if value is not None)
    wrapped = ("\n\t".join(re.findall(".{1,78}", line)) for line in lines)
    print("\n".join([f"Job Id: {name}", *wrapped, ""]))


def each_job(command, names, action, shows_history=False):
    code = 0
    with server() as jobs:
        for name in names:
            job = jobs.get(re.sub(r"\[.+\]", "[]", name))
            if not name.endswith(".head"):
                replay("status-other-server")
            elif is_forgotten(job):
                code, complaint = 153, f"Unknown Job Id {name}"
            elif job["over"] and not shows_history:
                code, complaint = 35, f"Job has finished {name}"
            else:
                action(name, job, jobs)
                continue
            print(f"{command}: {complaint}", file=sys.stderr)
    sys.exit(code)


def qstat(arguments):
    options, names = getopt.getopt(arguments, "BfQt" if TORQUE else "BfQtx")
    if ("-Q", "") in options:
        replay("queue-limits" if names == ["dataxfer"] else "submit-error-queue")
    if ("-B", "") in options:
        with server():
            text = recorded("server-no-history")[1].replace(" vm", " head")
            return print(text.replace("history_enable = False", f"history_enable = {HISTORY}"))

    def describe(name, job, jobs):
        fields = attributes(name, job, jobs)
        show(name, fields)
        for index in job["indexes"] if ("-t", "") in options and job["over"] else []:
            code = job["tasks"].get(str(index))
            own = {"Submit_arguments": None, "Exit_status": code, "substate": 93 if code else 92, "array_index": index}
            show(name.replace("[]", f"[{index}]"), fields | ({} if code is None else own))

    with server() as jobs:
        names = names or [name for name, job in jobs.items() if not job["over"]]
    each_job("qstat", names, describe, TORQUE or ("-x", "") in options)


def stop(job):
    if job["runner"]:
        with suppress(ProcessLookupError):
            os.killpg(job["runner"], signal.SIGTERM)


def qdel(arguments):
    def delete(name, job, _):
        if tasks := re.search(r"\[(.+)\]", name):
            job["tasks"] |= dict.fromkeys(map(str, indexes(tasks[1])))
        else:
            job.update(deleted=True, over=not job["started"], doomed=bool(job["waits"] and job["routed"]))
            stop(job)

    with server() as jobs:
        forgotten = [is_forgotten(jobs.get(name)) for name in arguments]
    if not TORQUE and (False, True) in zip(forgotten, forgotten[1:]):
        (HOME / "down").touch()
    each_job("qdel", arguments, delete)


def qrerun(arguments):
    def rerun(_name, job, _jobs):
        job["rerun"] = True
        stop(job)

    each_job("qrerun", arguments, rerun)


def change_holds(command, arguments, change):
    options, names = getopt.getopt(arguments, "h:")
    kinds = set(dict(options).get("-h", "u"))

    def apply(_name, job, _jobs):
        job["holds"] = "".join(sorted(change(set(job["holds"]), kinds), reverse=True))

    each_job(command, names, apply)


def qhold(arguments):
    change_holds("qhold", arguments, set.union)


def qrls(arguments):
    change_holds("qrls", arguments, set.difference)


def qalter(arguments):
    options, names = getopt.getopt(arguments, "a:m:W:")

    def alter(_name, job, _jobs):
        job["options"].update(options)
        for _, text in pairs(options, "-W"):
            job["former"] += job["waits"] if job["routed"] else []
            job["waits"] = dependencies([text])

    each_job("qalter", names, alter)


def pbsnodes(_arguments):
    state = "offline" if (HOME / "offline").exists() else "free"
    print(recorded("nodes")[1].replace("state = free", f"state = {state}"))


COMMANDS = (qsub, qstat, qdel, qrerun, qhold, qrls, qalter, pbsnodes, execute)
next(command for command in COMMANDS if command.__name__ == sys.argv[3])(sys.argv[4:])

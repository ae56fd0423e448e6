-- Lets plain sbatch, Open OnDemand and slurmrestd submit scripts with #STAGEIN and #STAGEOUT lines.
-- It holds and tags such a job, and restage's site daemon then gives it its data jobs.
--
-- As it is: put it beside slurm.conf, and set JobSubmitPlugins=lua.
--
-- From a site's own job_submit.lua, after everything else that changes the job:
--
--     local restage = dofile("/usr/libexec/restage/job_submit.lua")
--
--     function slurm_job_submit(job_desc, part_list, submit_uid)
--         ...
--         return restage.job_submit(job_desc, part_list, submit_uid)
--     end

local restage = {
    -- The daemon's recovery.site_folder is read from this file, unless restage.site_folder is set.
    config = "/etc/restage/config.yaml",
}

-- Slurm's words for "not given".
local NO_VAL16, NO_VAL = 0xfffe, 0xfffffffe
-- These are bits of a job's mail type.
local MAIL_END, MAIL_FAIL = 2, 4
local NICE_OFFSET = 0x80000000

-- The fields that the daemon needs, and those that a retry repeats, with their options.
local TEXT_OPTIONS = {
    account = "account", comment = "comment", exc_nodes = "exclude", features = "constraint",
    licenses = "licenses", mail_user = "mail-user", name = "job-name", partition = "partition", qos = "qos",
    req_nodes = "nodelist", reservation = "reservation", std_err = "error", std_in = "input",
    std_out = "output", wckey = "wckey", work_dir = "chdir",
}
local NUMBER_OPTIONS = {
    cpus_per_task = "cpus-per-task", min_mem_per_cpu = "mem-per-cpu", min_mem_per_node = "mem",
    ntasks_per_node = "ntasks-per-node", num_tasks = "ntasks", time_limit = "time",
}

local submissions = 0

local function read(path)
    local file = path and io.open(path)
    if not file then
        return nil
    end
    local text = file:read(65536)
    file:close()
    return text
end

local function has_directives(script)
    local at = script:find("#STAGE", 1, true)
    while at do
        local before = at - 1
        while before > 0 and script:find("^[ \t]", before) do
            before = before - 1
        end
        local starts_line = before == 0 or script:sub(before, before) == "\n"
        if starts_line and (script:find("^IN[%s\\]", at + 6) or script:find("^OUT[%s\\]", at + 6)) then
            return true
        end
        at = script:find("#STAGE", at + 6, true)
    end
    return false
end

local function site_folder()
    local function named_in(path)
        local text = (read(path) or ""):gsub("#[^\n]*", "")
        local value = text:match("site_folder[\"']?%s*:%s*[\"']?(/[^\"',}\r\n]*)")
        return value and value:match("^(.-)%s*$")
    end
    return restage.site_folder or named_in(os.getenv("RESTAGE_CONFIG")) or named_in(restage.config) or "/var/lib/restage"
end

local function is_daemon_alive()
    local promise = read(site_folder() .. "/plugin.json") or ""
    if tonumber(promise:match('"until":(%d+)') or 0) < os.time() then
        return false
    end
    -- A daemon that was killed shows at once, if it ran on this host and /proc hides nothing.
    local pid, host = promise:match('"pid":(%d+)'), promise:match('"host":"(.-)"')
    if pid and host .. "\n" == read("/proc/sys/kernel/hostname") and read("/proc/1/stat") then
        local status = read("/proc/" .. pid .. "/stat")
        return status ~= nil and not status:find("%) Z ")
    end
    return true
end

local function is_given(number)
    return type(number) == "number" and number ~= NO_VAL16 and number < NO_VAL
end

local function has_bit(bits, bit)
    return math.floor(bits / bit) % 2 == 1
end

-- Describes the job as arguments of sbatch. The first word tells this submission from any other.
local function describe(job)
    submissions = submissions + 1
    local words = { string.format("%d-%d", os.time(), submissions) }
    local function add(word)
        words[#words + 1] = word:gsub("[%% ]", { ["%"] = "%25", [" "] = "%20" })
    end
    for field, option in pairs(TEXT_OPTIONS) do
        if job[field] then
            add("--" .. option .. "=" .. job[field])
        end
    end
    for field, option in pairs(NUMBER_OPTIONS) do
        if is_given(job[field]) then
            add(string.format("--%s=%d", option, job[field]))
        end
    end
    if is_given(job.min_nodes) then
        add(string.format("--nodes=%d-%d", job.min_nodes, is_given(job.max_nodes) and job.max_nodes or job.min_nodes))
    end
    if is_given(job.nice) then
        add(string.format("--nice=%d", job.nice - NICE_OFFSET))
    end
    if job.tres_per_node then
        add("--gres=" .. job.tres_per_node:gsub("gres[:/]", ""))
    end
    if job.tres_per_job then
        add("--gpus=" .. job.tres_per_job:gsub("gres[:/]gpu[:=]", ""))
    end
    if job.shared == 0 then
        add("--exclusive")
    end
    if is_given(job.mail_type) and (has_bit(job.mail_type, MAIL_END) or has_bit(job.mail_type, MAIL_FAIL)) then
        add(has_bit(job.mail_type, MAIL_END) and "--mail-type=END,FAIL" or "--mail-type=FAIL")
    end
    -- These stand even if they are empty, as slurmrestd ignores the script's own #SBATCH lines.
    add("--array=" .. (job.array_inx or ""))
    add("--dependency=" .. (job.dependency or ""))
    if job.priority == 0 then
        add("--hold")
    end
    add("--")
    local arguments = job.argv or {}
    add(arguments[0] or "sbatch")
    for _, argument in ipairs(arguments) do
        add(argument)
    end
    return table.concat(words, " ")
end

local function hold_and_tag(job)
    -- The first part of a heterogeneous job stands for all.
    if is_given(job.het_job_offset) and job.het_job_offset > 0 then
        return slurm.SUCCESS
    end
    -- sbatch-staged has submitted it. The variable must not reach a job that this one submits.
    if (job.environment.SLURM_RESTAGE_STAGED or "") ~= "" then
        job.environment.SLURM_RESTAGE_STAGED = ""
        return slurm.SUCCESS
    elseif (job.comment or ""):find("^restage:%d") then
        return slurm.SUCCESS
    end
    if job.cron_job == true then
        slurm.log_user("restage: scrontab's own jobs are not staged; have the entry call sbatch")
        return slurm.ERROR
    end
    if not is_daemon_alive() then
        slurm.log_user("restage: this script has #STAGEIN or #STAGEOUT lines, but the site's staging daemon "
            .. "is not running, or cannot read Slurm's state folder")
        slurm.log_user("restage: submit it with sbatch-staged, or ask your administrator to start `restage daemon --site`")
        return slurm.ERROR
    end
    job.environment.RESTAGE_SUBMISSION = describe(job)
    job.admin_comment = (job.admin_comment and job.admin_comment .. " " or "") .. "restage:new"
    job.priority = 0
    return slurm.SUCCESS
end

-- An error here refuses a job only once it is known to have directives, which would be ignored otherwise.
function restage.job_submit(job)
    local is_read, is_staged = pcall(function()
        return has_directives(job.script or "")
    end)
    if not (is_read and is_staged) then
        return slurm.SUCCESS
    end
    local is_handled, result = pcall(hold_and_tag, job)
    if is_handled then
        return result
    end
    slurm.log_error("restage: %s", tostring(result))
    slurm.log_user("restage: the site's plugin has failed on this script; submit it with sbatch-staged")
    return slurm.ERROR
end

-- A site's own functions, defined before or after this file is loaded, take the place of these. Slurm
-- loads a changed file into a new interpreter.
slurm_job_submit = slurm_job_submit or restage.job_submit
slurm_job_modify = slurm_job_modify or function()
    return slurm.SUCCESS
end

-- Slurm wants a number from a file that it loads itself, and takes anything else for 0, which is success.
return restage

gsiftp:
  get: [globus-url-copy, -q, "{uri}", "-"]
  get_range: [globus-url-copy, -q, -off, "{offset}", -len, "{length}", "{uri}", "file://{file}"]
  put: [globus-url-copy, -q, -create-dest, "-", "{uri}"]
  list: [globus-url-copy, -list, "{uri}"]
  # Globus's server silently drops the other bytes.
  ascii_only: true
hsi:
  get: [hsi, -q, [-l, "{user}"], [-h, "{host}"], [-p, "{login.port}"], [-a, "{login.account}"],
    [-A, "{login.auth}"], [-k, "{login.keytab}"], [-c, "{login.credentials}"], "get - : \"{path}\""]
  get_ranges: [hsi, -q, [-l, "{user}"], [-h, "{host}"], [-p, "{login.port}"], [-a, "{login.account}"],
    [-A, "{login.auth}"], [-k, "{login.keytab}"], [-c, "{login.credentials}"]]
  range_line: "get -O {offset}:{offset}:{length} \"{file}\" : \"{path}\""
  put: [hsi, -q, [-l, "{user}"], [-h, "{host}"], [-p, "{login.port}"], [-a, "{login.account}"],
    [-A, "{login.auth}"], [-k, "{login.keytab}"], [-c, "{login.credentials}"], "put -P - : \"{path}\""]
  forbidden: "\"`$;|\\*?[{"

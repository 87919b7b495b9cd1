"""Names what went wrong with Redis, with none of its own text, which may quote a password."""

import re

from redis import exceptions

_MEANINGS = {
    "BUSY": "another client's script is running",
    "CLUSTERDOWN": "the cluster is down",
    "LOADING": "Redis is loading its data",
    "MASTERDOWN": "this replica has lost its master",
    "MISCONF": "Redis cannot save to its disk, and so refuses writes",
    "NOAUTH": "the login is missing or wrong",
    "NOPERM": "the Redis user may not use a command or key that the proxy needs",
    "NOREPLICAS": "Redis has fewer replicas than min-replicas-to-write",
    "OOM": "Redis has reached maxmemory",
    "READONLY": "this is a replica, not the master",
    "TRYAGAIN": "the hash slot is being moved",
    "WRONGTYPE": "another program uses keys with the proxy's prefix",
}
# The library takes the code out of the errors that it has a class for.
_CODES = {
    exceptions.AuthenticationError: "NOAUTH",
    exceptions.BusyLoadingError: "LOADING",
    exceptions.ClusterDownError: "CLUSTERDOWN",
    exceptions.MasterDownError: "MASTERDOWN",
    exceptions.NoPermissionError: "NOPERM",
    exceptions.OutOfMemoryError: "OOM",
    exceptions.ReadOnlyError: "READONLY",
    exceptions.TryAgainError: "TRYAGAIN",
}
_CODE = re.compile(rf"\b({'|'.join(_MEANINGS)})\b")  # Before Redis 7, a script's is not first.
_REFUSED_IN_SCRIPT = re.compile("The user executing the script|ACL failure in script")


def cause_of(error: Exception) -> str:
    code = _CODES.get(type(error))
    if not code and isinstance(error, exceptions.ResponseError):
        if _REFUSED_IN_SCRIPT.search(str(error)):
            code = "NOPERM"
        elif found := _CODE.search(str(error)):
            code = found[1]
    return f"{code}: {_MEANINGS[code]}" if code else type(error).__name__

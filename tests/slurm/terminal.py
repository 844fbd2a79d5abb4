"""`terminal.py COMMAND [LINE]` runs a command on a terminal, and types the line at its prompt."""

import os
import pty
import sys
from contextlib import suppress

PROMPT = b"READY>"

if __name__ == "__main__":
    command, *lines = sys.argv[1:]
    pid, terminal = pty.fork()
    if pid == 0:
        os.execlp("bash", "bash", "-c", command)
    shown = b""
    with suppress(OSError):  # Linux reports the end of a terminal as an error.
        while chunk := os.read(terminal, 4096):
            os.write(1, chunk)
            shown += chunk
            if lines and PROMPT in shown:
                os.write(terminal, f"{lines.pop()}; exit\n".encode())
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))

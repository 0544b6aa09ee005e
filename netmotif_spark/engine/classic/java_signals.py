"""Under spark-submit, Java is the parent process, so a supervisor's signal goes to it and not to Python."""

import os
from contextlib import suppress
from typing import Any

from py4j.protocol import Py4JError
from pyspark import SparkContext


def forward_signals_to_python() -> None:
    """Has Java answer SIGTERM and SIGINT by sending this process SIGTERM. It ends when this process does.

    The handler is put together from method handles, so it needs no jar, and no socket to call Python on.
    """
    jvm: Any = SparkContext._jvm
    gateway: Any = SparkContext._gateway
    lang = jvm.java.lang
    invoke = jvm.java.lang.invoke
    with suppress(Py4JError):  # A Java that allows no handler ends at once, and the next run resumes.
        process = lang.ProcessHandle.of(os.getpid()).get()
        destroy = lang.Class.forName("java.lang.ProcessHandle").getMethod(
            "destroy", gateway.new_array(lang.Class, 0)
        )
        send = invoke.MethodHandles.publicLookup().unreflect(destroy).bindTo(process)
        arguments = gateway.new_array(lang.Class, 1)
        arguments[0] = lang.Class.forName("sun.misc.Signal")
        handler = invoke.MethodHandleProxies.asInterfaceInstance(
            lang.Class.forName("sun.misc.SignalHandler"),
            invoke.MethodHandles.dropArguments(send, 0, arguments),
        )
        for name in ("TERM", "INT"):
            jvm.sun.misc.Signal.handle(jvm.sun.misc.Signal(name), handler)

#!/bin/bash
# Spark on Kubernetes starts an image with `driver` or `executor`. Anything else is a netmotif command.
set -euo pipefail

# Kubernetes may run it under any user id, and Hadoop does not start for one that has no name.
if ! getent passwd "$(id -u)" >/dev/null; then
    HOME=$(mktemp -d)
    echo "user$(id -u):x:$(id -u):$(id -g)::$HOME:/bin/false" | cat /etc/passwd - >"$HOME/passwd"
    export HOME NSS_WRAPPER_PASSWD=$HOME/passwd NSS_WRAPPER_GROUP=/etc/group
    export LD_PRELOAD=libnss_wrapper.so${LD_PRELOAD:+:$LD_PRELOAD}
fi

case "${1:-}" in
driver | executor) ;;
*) exec netmotif "$@" ;;
esac

SPARK_HOME=${SPARK_HOME:-$(python -c 'import pyspark; print(pyspark.__path__[0])')}
export SPARK_HOME
# The image holds the Delta and GraphFrames jars, so a job needs neither --jars nor a network.
# They are in the image's own cache, wherever a job's settings point NETMOTIF_HOME.
bundled=$(NETMOTIF_HOME=${NETMOTIF_IMAGE_HOME:-${NETMOTIF_HOME:-}} netmotif doctor --jars | tr , :)

if [[ $1 == driver ]]; then
    export SPARK_DIST_CLASSPATH=$bundled${SPARK_DIST_CLASSPATH:+:$SPARK_DIST_CLASSPATH}
    exec "$SPARK_HOME/bin/spark-submit" --deploy-mode client \
        --conf "spark.driver.bindAddress=$SPARK_DRIVER_BIND_ADDRESS" "${@:2}"
fi

# Spark passes the JVM's options as numbered variables, and their order matters.
options=()
for variable in $(printf '%s\n' "${!SPARK_JAVA_OPT_@}" | sort -V); do
    options+=("${!variable}")
done
classpath="$SPARK_HOME/jars/*:$bundled:$PWD"
for more in "${SPARK_CONF_DIR:-}" "${HADOOP_CONF_DIR:-}" "${SPARK_CLASSPATH:-}" "${SPARK_DIST_CLASSPATH:-}"; do
    classpath+=${more:+:$more}
done
exec java "${options[@]}" "-Xmx$SPARK_EXECUTOR_MEMORY" -cp "$classpath" \
    org.apache.spark.scheduler.cluster.k8s.KubernetesExecutorBackend \
    --app-id "$SPARK_APPLICATION_ID" --driver-url "$SPARK_DRIVER_URL" \
    --executor-id "$SPARK_EXECUTOR_ID" --podName "$SPARK_EXECUTOR_POD_NAME" \
    --hostname "$SPARK_EXECUTOR_POD_IP" --cores "$SPARK_EXECUTOR_CORES" \
    --resourceProfileId "$SPARK_RESOURCE_PROFILE_ID"

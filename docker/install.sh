#!/bin/sh
# Installs the package from $1 into a new environment $2, with the jars and compiled kernels under
# $NETMOTIF_HOME. The image build and .ci/run both run this.
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --quiet uv
"$2/bin/uv" pip install --quiet --compile-bytecode --python "$2/bin/python" "$1[test]"
"$2/bin/netmotif" doctor --engine spark --fetch
scratch=$(mktemp -d)
"$2/bin/netmotif" demo --units 5000 --out "$scratch"
rm -r "$scratch"

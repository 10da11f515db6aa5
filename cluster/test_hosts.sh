#!/usr/bin/env bash
# Fits on two hosts that share nothing but the installed software: each is a network namespace with
# its own name, model cache, temporary folder and working directory. The ranks talk over TCP.
# Needs root, iproute2, and the project's .venv with MPICH.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
name=pg$$
export PATH="$root/.venv/bin:$PATH"
trap 'for n in 1 2; do ip netns delete "$name-$n" || true; done; rm -rf "$work"' EXIT

for n in 1 2; do ip netns add "$name-$n"; mkdir "$work/$n"; done
ip link add wire netns "$name-1" type veth peer name wire netns "$name-2"
for n in 1 2; do
    ip -n "$name-$n" address add "192.0.2.$n/24" dev wire
    ip -n "$name-$n" link set wire up
    ip -n "$name-$n" link set lo up
done
cp -r "$root/petab_problems/alpha_pinene" "$work/1/mine"

# It stands in for ssh, and is given options, a host and a command.
cat > "$work/enter" <<END
#!/usr/bin/env bash
while [[ \$1 == -* ]]; do shift; done
n=\${1##*.}
shift
exec ip netns exec $name-\$n unshare --uts bash -c "hostname host\$n; \$*"
END
cat > "$work/rank" <<END
#!/usr/bin/env bash
home=$work/\$(hostname | tr -dc 0-9)
cd "\$home" && PYPESTO_GLOBAL_CACHE=\$home/cache TMPDIR=\$home exec "\$@"
END
chmod +x "$work/enter" "$work/rank"

ip netns exec "$name-1" unshare --uts bash -c "hostname host1; exec \"\$@\"" - \
    env FI_PROVIDER=tcp FI_TCP_IFACE=wire UCX_TLS=tcp,self UCX_NET_DEVICES=wire \
    mpiexec -launcher ssh -launcher-exec "$work/enter" -iface wire -hosts 192.0.2.1:2,192.0.2.2:2 -n 4 \
    "$work/rank" pypesto-global fit mine --max-evals 4000 --out run 2>&1 | tee "$work/log"

[ "$(grep -c Compiling "$work/log")" = 2 ] && [ ! -e "$work/2/run" ]
python - "$work/1/run/summary.json" <<'END'
import json, sys
summary = json.load(open(sys.argv[1]))
assert abs(summary["chi2"] - 19.872) < 1e-2, summary["chi2"]
assert [island["n_evals"] > 500 for island in summary["islands"]] == [True] * 4, summary["islands"]
END
echo "PASSED: each host compiled once, and all four ranks searched."

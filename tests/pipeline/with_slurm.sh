#!/usr/bin/env bash
# Runs a command beside a single-node Slurm on loopback. Call it as root, under `unshare -nm`.
set -euo pipefail
folder=$(mktemp -d)
daemons=()
stop() {
    for _ in $(seq 20); do
        [ -z "$(timeout 5 squeue --noheader 2>/dev/null)" ] && break
        sleep 1
    done
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$folder"
}
trap stop EXIT

ip link set lo up
ip address add 127.0.0.2/8 dev lo
chmod 755 "$folder"
mkdir "$folder"/{etc,state,spool}
cat > "$folder/etc/slurm.conf" <<CONFIG
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.sock
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0
ReturnToService=2
MinJobAge=600
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
CONFIG
# Snakemake's plugin drops SLURM_CONF, so the config has to be in its usual place.
mount --bind "$folder/etc" /etc/slurm

head -c 1024 /dev/urandom > "$folder/munge.key"
chmod 600 "$folder/munge.key"
munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.sock" \
    --pid-file="$folder/munge.pid" --seed-file="$folder/munge.seed" &> "$folder/munge.log" &
daemons+=($!)
sleep 1
slurmctld -D -c &> "$folder/slurmctld.log" &
daemons+=($!)
slurmd -D -N localhost &> "$folder/slurmd.log" &
daemons+=($!)
for _ in $(seq 30); do
    [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ] && break
    sleep 1
done

timeout --kill-after=10 400 "$@"

#!/bin/bash
# Runs a command beside a throw-away one-node SLURM, as root:
#
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2 libpmix-dev
#   slurm/local-cluster.sh sbatch --wait job.sbatch
#
# The cluster has its own network (loopback only), process tree and /dev/shm, so nothing can
# reach it, and all of it ends with the command.
set -euo pipefail

if [[ -z ${INSIDE_LOCAL_CLUSTER:-} ]]; then
    INSIDE_LOCAL_CLUSTER=1 exec unshare --net --ipc --pid --kill-child --mount-proc "$0" "$@"
fi

state=$(mktemp -d /tmp/local-cluster.XXXXXX)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state"
mount -t tmpfs shm /dev/shm
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Name look-ups want an address besides 127.0.0.1.

node=$(hostname -s)
export SLURM_CONF=$state/slurm.conf
touch "$state/plugstack.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$node(127.0.0.1)
NodeName=$node NodeAddr=127.0.0.1 CPUs=64
PartitionName=test Nodes=$node Default=YES
PartitionName=low Nodes=$node PriorityTier=1 GraceTime=60 PreemptMode=REQUEUE
PartitionName=high Nodes=$node PriorityTier=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny

# A requeued job waits for its old credential to expire.
AuthInfo=socket=$state/munge.socket,cred_expire=10
SchedulerParameters=batch_sched_delay=0,sched_interval=2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
ProctrackType=proctrack/linuxproc
ReturnToService=2
MailProg=/bin/true

StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
SlurmctldLogFile=$state/controller.log
SlurmdLogFile=$state/node.log
CONF

mkdir "$state/controller" "$state/node"
mungekey --create --keyfile "$state/munge.key"
munged --key-file "$state/munge.key" --socket "$state/munge.socket" --origin 127.0.0.1 \
    --pid-file "$state/munge.pid" --log-file "$state/munge.log" --seed-file "$state/munge.seed"
slurmctld
slurmd

for _ in {1..100}; do
    if [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; then
        "$@"
        exit
    fi
    sleep 0.2
done
tail "$state"/*.log >&2
exit 1

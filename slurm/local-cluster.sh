#!/bin/bash
# Runs a command beside a throw-away SLURM, as root. Its two nodes, n1 and n2, have two cores, to
# which tasks are bound, and four stand-in GPUs each:
#
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2 libpmix-dev
#   slurm/local-cluster.sh sbatch --wait job.sbatch
#
# The cluster has its own network, process tree and /dev/shm, so nothing can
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
# Open MPI's helpers refuse loopback, so they get a link whose both ends are in here.
ip link add near type veth peer name far
ip address add 10.0.0.1/32 dev near
ip link set near up
ip link set far up

# Two nodes on loopback are beyond the usual transport of the mpich wheel.
export MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=lo

controller=$(hostname -s)
echo "127.0.0.1 localhost $controller n1 n2" >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts
for gpu in 0 1 2 3; do mknod "$state/gpu$gpu" c 1 3; done
echo "Name=gpu File=$state/gpu[0-3]" >"$state/gres.conf"
export SLURM_CONF=$state/slurm.conf
touch "$state/plugstack.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$controller(127.0.0.1)
NodeName=n[1-2] NodeAddr=127.0.0.1,127.0.0.1 Port=[17001-17002] CPUs=2 Gres=gpu:4
GresTypes=gpu
TaskPlugin=task/affinity
PartitionName=test Nodes=ALL Default=YES
PartitionName=low Nodes=ALL PriorityTier=1 GraceTime=60 PreemptMode=REQUEUE
PartitionName=high Nodes=ALL PriorityTier=2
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
SlurmdSpoolDir=/dev/shm
TmpFS=/dev/shm
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/%n.pid
SlurmctldLogFile=$state/controller.log
SlurmdLogFile=$state/%n.log
CONF

mkdir "$state/controller"
mungekey --create --keyfile "$state/munge.key"
munged --key-file "$state/munge.key" --socket "$state/munge.socket" --origin 127.0.0.1 \
    --pid-file "$state/munge.pid" --log-file "$state/munge.log" --seed-file "$state/munge.seed"
slurmctld
for node in n1 n2; do
    unshare --mount --ipc --uts sh -c "hostname $node && mount -t tmpfs shm /dev/shm && slurmd -N $node"
done

for _ in {1..100}; do
    if [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; then
        "$@"
        exit
    fi
    sleep 0.2
done
tail "$state"/*.log >&2
exit 1

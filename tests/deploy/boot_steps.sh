# Runs as root in the guest of boot_check.py, once a boot. /dev/vdb is a blank disk.
PATH=/opt/nbdraid/bin:$PATH
array=/var/lib/nbdraid
server() { systemctl show --value --property MainPID nbdraid; }
is_mounted_without() {
    [ "$(server)" != "$1" ] && systemctl -q is-active nbdraid &&
        systemctl -q is-active srv-array.mount
}
passed() {
    echo "$1 boot passed"
    exit 0
}

if [ -e /sums ]; then
    systemctl is-system-running --wait || true
    systemctl is-active nbdraid-scrub.timer srv-array.mount
    sha256sum --check /sums
    nbdraid status --check $array

    # A crash and a restart each end with the filesystem mounted again.
    for upset in 'systemctl kill --signal=KILL nbdraid' 'systemctl restart nbdraid'; do
        old=$(server)
        $upset
        for _ in $(seq 120); do
            is_mounted_without "$old" 2>/dev/null && break
            sleep 1
        done
        is_mounted_without "$old"
        sha256sum --check /sums
    done

    # An instance of the templates stays mounted, with a file open, through both.
    install -d -o nbdraid -g nbdraid -m 700 $array-data
    runuser -u nbdraid -- nbdraid create $array-data --level 5 --members 3 --size 32M
    systemctl enable --now nbdraid@data nbdraid-attach@data
    mkfs.ext4 -q -L data /dev/nbdraid/data
    cat /fstab.template >>/etc/fstab
    systemctl daemon-reload
    systemctl start srv-data.mount
    exec 5>/srv/data/open
    for upset in 'systemctl kill --signal=KILL' 'systemctl restart'; do
        $upset nbdraid@data
        echo written >&5
        sync /srv/data/open
    done
    exec 5>&-
    device=$(basename "$(realpath /dev/nbdraid/data)")
    systemctl stop srv-data.mount
    mount /dev/nbdraid/data /mnt
    [ "$(grep -c written /mnt/open)" = 2 ]
    systemctl stop nbdraid-attach@data
    [ -z "$(findmnt /mnt)" ]
    [ ! -e "/sys/block/$device/pid" ]
    systemctl stop nbdraid@data
    passed second
fi

systemd-sysusers
install -d -o nbdraid -g nbdraid -m 700 $array
runuser -u nbdraid -- nbdraid create $array --level 5 --members 3 --size 64M
mkdir /etc/systemd/system/nbdraid.service.d
printf '[Service]\nSupplementaryGroups=disk\nDeviceAllow=/dev/vdb rw\n' \
    >/etc/systemd/system/nbdraid.service.d/disks.conf
echo NBDRAID_METRICS_PORT=9809 >/etc/default/nbdraid
systemctl daemon-reload
systemctl enable --now nbdraid nbdraid-attach nbdraid-scrub.timer

# PR_SET_IO_FLUSHER sets the task flags PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE.
[ $(($(cut -d' ' -f9 /proc/"$(server)"/stat) & 0x180000)) = $((0x180000)) ]
grep 'Seccomp:.2' /proc/"$(server)"/status
python3 -c 'import urllib.request as r; print(r.urlopen("http://127.0.0.1:9809").read())' |
    grep -c nbdraid_array_state

mkfs.ext4 -q /dev/nbd0
mkdir /srv/array
cat /fstab.line >>/etc/fstab
systemctl daemon-reload
systemctl start srv-array.mount

# Trimming punches holes in the images.
head -c 8M /dev/urandom >/srv/array/junk
sync
full=$(stat -c %b $array/member1.img)
rm /srv/array/junk
sync
fstrim /srv/array
[ "$(stat -c %b $array/member1.img)" -lt $((full - 4096)) ]

# The sandbox admits the block device that it was told of, and no other.
nbdraid add $array /dev/vda 2>&1 | grep -i 'not permitted'
nbdraid replace $array 0 /dev/vdb --wait
nbdraid status $array --json | grep /dev/vdb
systemctl start nbdraid-scrub.service

# Stopping the server unmounts a filesystem that systemd did not mount, too.
systemctl stop srv-array.mount
mount /dev/nbd0 /mnt
head -c 1M /dev/urandom | tee /mnt/by-hand | sha256sum | sed 's,-,/srv/array/by-hand,' >/sums
systemctl stop nbdraid
[ -z "$(findmnt /mnt)" ]
[ ! -e /sys/block/nbd0/pid ]
systemctl start srv-array.mount

# Left in the page cache, for the shutdown to write out.
head -c 4M /dev/urandom >/srv/array/late
sha256sum /srv/array/late >>/sums
passed first

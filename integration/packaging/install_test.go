// Package packaging_test installs Graft as its users do, from outside the
// checkout, and runs the README's example on the result.
package packaging_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// clone commits the tree as it is now to a new repository, and clones that.
func clone(t *testing.T) string {
	dir := t.TempDir()
	h.Sh(t, `cd "$2" && git init -q origin
		git --git-dir origin/.git --work-tree "$1" add -A
		git -C origin -c user.name=test -c user.email=test@localhost commit -qm Test
		git clone -q "file://$2/origin" graft`, h.Root(), dir)
	return filepath.Join(dir, "graft")
}

// The ways of installing share one clone, so that its packages are compiled only once.
func TestInstall(t *testing.T) {
	source := clone(t)
	// Compiling stays outside the harness's directories, which have a deadline.
	prefix := t.TempDir()
	h.Must(t, os.Chmod(filepath.Dir(prefix), 0o755))
	h.Exec(t, "make", "-C", source, "install", "PREFIX="+prefix)
	h.Equal(t, "files written to the checkout", h.Exec(t, "git", "-C", source, "status", "--porcelain", "--ignored"), "")

	t.Run("make install", func(t *testing.T) {
		out := onNewMachine(t, "PATH="+prefix+"/bin:$PATH", "cd "+prefix+"; find . ! -type d; cat lib/systemd/*/graft.service")
		h.Mentions(t, out, "sbin/mount.graft", "man1/graft.1", "completions/graft", "_graft", "graft.fish", `"`+prefix+`/bin/graft" daemon`)
	})

	t.Run("make package", func(t *testing.T) {
		h.Exec(t, "make", "-C", source, "package", "VERSION=1.2.3")
		bucket := h.S3Remote(t)
		keys := ""
		for _, name := range []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="} {
			for _, variable := range bucket.Env {
				if value, ok := strings.CutPrefix(variable, name); ok {
					keys += " " + value
				}
			}
		}
		dist := source + "/dist/graft_1.2.3_"
		out := onNewMachine(t, "dpkg --path-include='/usr/share/*' -i "+dist+"*.deb", `
			graft version
			zcat /usr/share/man/man1/graft.1.gz /usr/share/man/man8/mount.graft.8.gz
			grep ExecStart /usr/lib/systemd/system/graft*.service

			mkdir /mnt/x
			mount -t graft v /mnt/x -o remote=file:///home/remote,create,name=db
			echo through fstab >/mnt/x/db
			umount /mnt/x
			echo 'v /mnt/x graft ro,nofail,_netdev,x-systemd.requires=graft.service 0 0' >/etc/fstab
			mount -a
			mount -a
			cat /mnt/x/data
			graft status v
			graft daemon stop

			# Without _netdev, and with a network that comes up after the local file systems.
			echo 'v /mnt/x graft x-systemd.requires=graft.service 0 0' >/etc/fstab
			printf '[Unit]\nBefore=network.target\n[Service]\nExecStart=/bin/true\n' >/etc/systemd/system/net.service
			printf '[Unit]\nWants=multi-user.target network.target net.service mnt-x.mount\n' >/etc/systemd/system/boot.target
			for options in '' _netdev,; do
				sed -i "s/ x-systemd/ ${options}x-systemd/" /etc/fstab
				systemd-analyze verify --generators --man=no boot.target graft.service graft-push.service >/home/verify 2>&1 || :
				if grep -i 'cycle\|graft\|mnt-x' /home/verify >&2; then exit 1; fi
			done

			# The option user implies noexec.
			install -d -o 54321 /home/you /mnt/y
			echo 'yours /mnt/y graft user,noauto,create 0 0' >/etc/fstab
			as_user mount /mnt/y
			echo by a user: $(findmnt -no OPTIONS /mnt/y | grep -o noexec)
			as_user env HOME=/home/you graft daemon stop

			# The bucket's keys are in root's home alone.
			mount -t tmpfs none ~root
			mkdir ~root/.aws
			printf '[default]\naws_access_key_id = %s\naws_secret_access_key = %s\n' `+keys+` >~root/.aws/credentials
			mount -t graft w /mnt/x -o 'create,remote=`+bucket.URL+`'
			graft daemon stop

			dpkg --purge graft
			test ! -e /usr/bin/graft
			tar -xf `+dist+`*.tar.gz -C /usr/local --strip-components 1
			echo from the tarball: $(/usr/local/bin/graft version)`)
		h.Mentions(t, out, "graft 1.2.3", ".SS graft mount VOLUME PATH", `"/usr/bin/graft" server`,
			"through fstab", "by a user: noexec", "/mnt/x/data (read-only)", "from the tarball: graft 1.2.3")
	})

	t.Run("make demo", func(t *testing.T) {
		c := h.NewClient(t, nil)
		dir := h.TempDir(t)
		for range 2 {
			demo := exec.Command("make", "-C", source, "demo", "DEMO_DIR="+dir)
			demo.Env = append(demo.Environ(), "GRAFT_DATA_DIR="+c.DataDir, "GRAFT_REMOTE=")
			h.Mentions(t, h.Output(t, demo), dir+"/data")
		}
		h.WantSQL(t, dir+"/data", "create table t as select 1; select * from t", "1")
	})
}

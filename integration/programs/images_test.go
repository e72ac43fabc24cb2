package programs

import (
	"os"
	"os/exec"
	"testing"

	h "graft/integration/harness"
)

func TestExt4OnALoopDevice(t *testing.T) {
	t.Parallel()
	const hashes = `cd "$1" && find . -type f | sort | xargs sha256sum`
	m := h.NewMount(t, h.DirRemote(t))
	h.Must(t, os.Truncate(m.File, 256*h.MiB))
	h.Exec(t, "mkfs.ext4", "-q", m.File)
	inner := h.TempDir(t)
	h.Exec(t, "mount", "-o", "loop", m.File, inner)
	h.Exec(t, "cp", "-r", h.Root()+"/integration", inner)
	h.WriteNoise(t, inner+"/kept", 1, 10*h.MiB)
	h.WriteNoise(t, inner+"/trimmed", 2, 10*h.MiB)
	h.Sh(t, `rm "$1/trimmed" && sync -f "$1" && fstrim "$1"`, inner)
	want := h.Sh(t, hashes, inner)
	h.Exec(t, "umount", inner)

	fresh := m.FileOnNewClient()
	h.Exec(t, "e2fsck", "-fn", fresh)
	h.Exec(t, "mount", "-o", "loop,ro", fresh, inner)
	h.Equal(t, "hashes on a new client", h.Sh(t, hashes, inner), want)
	h.Exec(t, "umount", inner)
}

func TestMkfsDiscardsATebibyte(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--sync", "off")
	h.Must(t, os.Truncate(m.File, h.TiB))
	h.WriteAt(t, m.File, 500*h.GiB+50*h.MiB, h.Random(1, 32*h.MiB))
	h.Exec(t, "mkfs.ext4", "-q", "-F", m.File)
	fresh := m.FileOnNewClient()
	if stored := h.DiskUsage(m.Remote.Objects); stored > 16*h.MiB {
		t.Errorf("an empty file system takes %d bytes of the remote", stored)
	}
	h.Exec(t, "dumpe2fs", "-h", fresh)
	h.Must(t, h.Diff(h.ReadAt(t, fresh, 500*h.GiB+50*h.MiB, h.MiB), make([]byte, h.MiB)))
}

func TestQcow2(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	raw := h.TempDir(t) + "/raw"
	h.WriteNoise(t, raw, 1, 8*h.MiB)
	h.Must(t, os.Truncate(raw, 64*h.MiB))
	h.Exec(t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, m.File)
	for format, file := range map[string]string{"raw": raw, "qcow2": m.File} {
		h.Exec(t, "qemu-io", "-f", format, "-c", "write -P 7 30M 3M", "-c", "write -z -u 1M 2M", "-c", "write -P 9 777 5000", file)
	}

	holder := h.Start(t, exec.Command("qemu-io", "-f", "qcow2", m.File))
	holder.Expect("qemu-io>")
	second := h.Run(t, exec.Command("qemu-img", "resize", m.File, "+1M"))
	h.Equal(t, "exit of a second writer", second.Code, 1)
	h.Mentions(t, second.Stderr, "lock")
	holder.Close()

	fresh := m.FileOnNewClient()
	h.Exec(t, "qemu-img", "check", fresh)
	h.Exec(t, "qemu-img", "compare", "-f", "raw", "-F", "qcow2", raw, fresh)
}

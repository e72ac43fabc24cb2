package programs

import (
	"fmt"
	"os/exec"
	"testing"

	h "graft/integration/harness"
)

func TestFio(t *testing.T) {
	t.Parallel()
	for engine, sizes := range map[string]string{"sync": "--bsrange=512-64k", "mmap": "--bs=4k"} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			fio := func(file, extra string) {
				cmd := exec.Command("fio", "--name=job", "--filename="+file, "--ioengine="+engine, "--rw=randwrite", sizes,
					"--size="+h.Scale("8m", "512m"), "--fsync=64", "--verify=crc32c", "--verify_fatal=1", extra)
				cmd.Dir = h.TempDir(t)
				h.Output(t, cmd)
			}
			m := h.NewMount(t, h.DirRemote(t))
			fio(m.File, "--do_verify=1")
			fio(m.FileOnNewClient(), "--verify_only")
		})
	}
}

// Each script runs in the mount and in a plain directory, with a new source file as $1.
func TestEverydayTools(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	follower := m.OnNewClient("--sync", "off")
	plain := h.TempDir(t)
	for i, script := range []string{
		`cp "$1" data`,
		`cp -a --sparse=always "$1" data`,
		`dd if="$1" of=data bs=1000 seek=77 count=100 conv=notrunc`,
		`dd if="$1" of=data bs=4096 seek=3 count=50 conv=sparse`,
		`rsync -I "$1" data`,
		`rsync -I --inplace --no-whole-file "$1" data`,
		`LC_ALL=C sed -i s/a/bb/g data`,
		`tar -C "${1%/*}" -c data | tar -x`,
		`cat "$1" >> data`,
		`cp "$1" "$1.copy" && mv "$1.copy" data`,
	} {
		source := h.TempDir(t) + "/data"
		h.WriteFile(t, source, h.Random(uint64(i), 100_000+i*7919%50_000))
		h.WriteAt(t, source, 400_000-int64(i)*1111, fmt.Append(nil, "after a hole ", i))
		for _, dir := range []string{plain, m.Path} {
			h.Sh(t, `cd "$2" && `+script, source, dir)
		}
		m.Push()
		follower.Pull()
		for _, file := range []string{m.File, follower.File} {
			if r := h.Run(t, exec.Command("cmp", plain+"/data", file)); r.Code != 0 {
				t.Fatalf("after %s: %v", script, r)
			}
		}
	}
	h.Exec(t, "cmp", plain+"/data", m.FileOnNewClient())
}

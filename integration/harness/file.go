package harness

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// Seed returns GRAFT_SEED if that is set. Otherwise it returns 1 in a short run, and a
// new seed in a long one.
func Seed(t T) uint64 {
	t.Helper()
	seed := Scale(1, uint64(time.Now().UnixNano()))
	if text := os.Getenv("GRAFT_SEED"); text != "" {
		var err error
		seed, err = strconv.ParseUint(text, 10, 64)
		Must(t, err)
	}
	t.Logf("GRAFT_SEED=%d", seed)
	return seed
}

// Noise is an endless stream of bytes that do not compress, fixed by the seed.
func Noise(seed uint64) *rand.ChaCha8 {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	return rand.NewChaCha8(key)
}

// Random returns the first n bytes of [Noise].
func Random(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = Noise(seed).Read(data)
	return data
}

// TryRead reads a whole file in a child process. After an error it returns the
// bytes that came before it.
func TryRead(t T, path string) ([]byte, error) {
	t.Helper()
	r := Run(t, exec.Command("cat", path))
	if r.Code != 0 {
		return []byte(r.Stdout), fmt.Errorf("%s", r.Stderr)
	}
	return []byte(r.Stdout), nil
}

// ReadFile reads a whole file in a child process.
func ReadFile(t T, path string) []byte {
	t.Helper()
	data, err := TryRead(t, path)
	Must(t, err)
	return data
}

// ReadAt reads up to n bytes in a child process.
func ReadAt(t T, path string, offset int64, n int) []byte {
	t.Helper()
	r := Run(t, exec.Command("dd", "if="+path, "bs=1M", "iflag=skip_bytes,count_bytes,fullblock",
		fmt.Sprint("skip=", offset), fmt.Sprint("count=", n)))
	if r.Code != 0 {
		t.Fatal(r)
	}
	return []byte(r.Stdout)
}

// TryWriteAt writes, fsyncs and closes in a child process, which makes one commit.
func TryWriteAt(t T, path string, offset int64, data []byte) error {
	t.Helper()
	cmd := exec.Command("dd", "of="+path, "bs=1M", "iflag=fullblock", "oflag=seek_bytes",
		"conv=notrunc,fsync", "status=none", fmt.Sprint("seek=", offset))
	cmd.Stdin = bytes.NewReader(data)
	if r := Run(t, cmd); r.Code != 0 {
		return fmt.Errorf("%s", r.Stderr)
	}
	return nil
}

// WriteAt is TryWriteAt for a write that must succeed.
func WriteAt(t T, path string, offset int64, data []byte) {
	t.Helper()
	Must(t, TryWriteAt(t, path, offset, data))
}

// WriteFile replaces a file's content in a child process, as one commit.
func WriteFile(t T, path string, data []byte) {
	t.Helper()
	replace(t, path, bytes.NewReader(data))
}

func replace(t T, path string, content io.Reader) {
	t.Helper()
	cmd := exec.Command("dd", "of="+path, "bs=1M", "iflag=fullblock", "conv=fsync")
	cmd.Stdin = content
	Output(t, cmd)
}

// Diff returns nil for equal contents, and otherwise says where they first differ.
func Diff(got, want []byte) error {
	if bytes.Equal(got, want) {
		return nil
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	return fmt.Errorf("got %d bytes, want %d; they differ from byte %d (page %d): got %q, want %q",
		len(got), len(want), at, at/Page, got[at:min(at+16, len(got))], want[at:min(at+16, len(want))])
}

// WantFile ends the test unless the file has that content now.
func WantFile(t T, path string, want []byte) {
	t.Helper()
	if err := Diff(ReadFile(t, path), want); err != nil {
		t.Fatalf("%s: %v", path, err)
	}
}

// AwaitFile waits until the file has that content.
func AwaitFile(t T, path string, want []byte) {
	t.Helper()
	Eventually(t, func() error { return Diff(ReadFile(t, path), want) })
}

// HoldOpen keeps a file open for reading in a child process, until the caller closes that process.
func HoldOpen(t T, path string) *Process {
	t.Helper()
	p := Start(t, exec.Command("sh", "-c", `exec 3<"$0" && echo open && exec cat`, path))
	p.Expect("open\n")
	return p
}

// Files returns the regular files below dir, which may be changing meanwhile.
func Files(dir string) map[string]fs.FileInfo {
	files := map[string]fs.FileInfo{}
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				files[path] = info
			}
		}
		return nil
	})
	return files
}

// DiskUsage returns the bytes of disk that the files below dir take.
func DiskUsage(dir string) int64 {
	var total int64
	for _, info := range Files(dir) {
		total += info.Sys().(*syscall.Stat_t).Blocks * 512
	}
	return total
}

// CachedPages returns how many of a file's pages the kernel has in its cache.
func CachedPages(t T, path string) int {
	t.Helper()
	pages, err := strconv.Atoi(Exec(t, "fincore", "--noheadings", "--raw", "--output", "PAGES", path))
	Must(t, err)
	return pages
}

// WriteNoise replaces a file's content with n bytes of [Noise], as one commit.
func WriteNoise(t T, path string, seed uint64, n int64) {
	t.Helper()
	replace(t, path, io.LimitReader(Noise(seed), n))
}

// WantNoise ends the test unless the file holds just what WriteNoise wrote.
func WantNoise(t T, path string, seed uint64, n int64) {
	t.Helper()
	cmd := exec.Command("cmp", path, "-")
	cmd.Stdin = io.LimitReader(Noise(seed), n)
	Output(t, cmd)
}

// DropCache takes a file out of the kernel's cache, so that reads reach the daemon.
func DropCache(t T, path string) {
	t.Helper()
	Exec(t, "dd", "if="+path, "iflag=nocache", "count=0")
}

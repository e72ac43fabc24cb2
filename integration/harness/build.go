package harness

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// Root returns the root of the source tree.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Binary returns the path of the graft binary, which any user may run: the one
// that GRAFT_BINARY names, or else one built from this tree.
func Binary(t T) string {
	t.Helper()
	if path := os.Getenv("GRAFT_BINARY"); path != "" {
		return path
	}
	return BuildGo(t, "graft", ".", "./cmd/graft", "CGO_ENABLED=0")
}

// BuildGo builds a package of the module in dir, which is relative to [Root].
func BuildGo(t T, name, dir, pkg string, env ...string) string {
	t.Helper()
	return build(t, name, func(out string) error {
		cmd := exec.Command("go", "build", "-o", out, pkg)
		cmd.Dir = filepath.Join(Root(), dir)
		cmd.Env = append(os.Environ(), env...)
		return compile(cmd)
	})
}

// BuildC compiles one C file, relative to [Root], against the given libraries.
func BuildC(t T, source string, libs ...string) string {
	t.Helper()
	return build(t, strings.TrimSuffix(filepath.Base(source), ".c"), func(out string) error {
		args := append([]string{"-O1", "-Wall", "-Werror", "-o", out + ".new", filepath.Join(Root(), source)}, libs...)
		if err := compile(exec.Command("gcc", args...)); err != nil {
			return err
		}
		return os.Rename(out+".new", out)
	})
}

func compile(cmd *exec.Cmd) error {
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}

var builds sync.Map // a program's name → func() (path string, err error)

// build makes a program once in this process. Test packages share the output
// under a file lock, so that only the first of them waits for the linker.
func build(t T, name string, makeAt func(out string) error) string {
	t.Helper()
	once, _ := builds.LoadOrStore(name, sync.OnceValues(func() (string, error) {
		tree := sha256.Sum256([]byte(Root()))
		dir := filepath.Join(os.TempDir(), fmt.Sprintf("graft-build-%d-%x", os.Getuid(), tree[:6]))
		if err := errors.Join(os.MkdirAll(dir, 0o755), os.Chmod(dir, 0o755)); err != nil {
			return "", err
		}
		out := filepath.Join(dir, name)
		lock, err := os.Create(out + ".lock")
		if err != nil {
			return "", err
		}
		defer lock.Close()
		if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
			return "", err
		}
		return out, makeAt(out)
	}))
	path, err := once.(func() (string, error))()
	Must(t, err)
	return path
}

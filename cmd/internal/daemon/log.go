package daemon

import (
	"io"
	"log/slog"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"graft/cmd/internal/datadir"
)

// maxLogSize is the size at which the log is rotated.
const maxLogSize = 4 << 20

func newLogger(dir datadir.Dir, toFile bool) *slog.Logger {
	var out io.Writer = os.Stderr
	if toFile {
		// A panic is written to stderr, and belongs in the log.
		out = &logFile{path: dir.Log(), limit: maxLogSize, onOpen: func(f *os.File) { _ = unix.Dup2(int(f.Fd()), unix.Stderr) }}
	}
	log := slog.New(slog.NewTextHandler(out, nil))
	slog.SetDefault(log)
	return log
}

// A logFile rotates itself: when it is full, it is renamed to PATH.1, which
// replaces the previous file of that name.
type logFile struct {
	path   string
	limit  int64
	onOpen func(*os.File)

	// mu guards the fields below.
	mu   sync.Mutex
	file *os.File
	size int64
}

func (l *logFile) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.openLocked(); err != nil {
		return 0, err
	}
	if l.size+int64(len(line)) > l.limit {
		l.file.Close()
		l.file = nil
		if err := os.Rename(l.path, l.path+".1"); err != nil {
			return 0, err
		}
		if err := l.openLocked(); err != nil {
			return 0, err
		}
	}
	n, err := l.file.Write(line)
	l.size += int64(n)
	return n, err
}

func (l *logFile) openLocked() error {
	if l.file != nil {
		return nil
	}
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	l.file = file
	l.onOpen(l.file)
	l.size, err = l.file.Seek(0, io.SeekEnd)
	return err
}

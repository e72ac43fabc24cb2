package daemon

import (
	"io"
	"log/slog"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"graft/cmd/internal/datadir"
)

// maxLog is the size of the log, and of the one before it that is kept.
const maxLog = 4 << 20

func newLogger(dir datadir.Dir, toFile bool) *slog.Logger {
	var out io.Writer = os.Stderr
	if toFile {
		// A panic is written to stderr, and belongs in the log.
		out = &logFile{path: dir.Log(), limit: maxLog, opened: func(f *os.File) { _ = unix.Dup2(int(f.Fd()), unix.Stderr) }}
	}
	log := slog.New(slog.NewTextHandler(out, nil))
	slog.SetDefault(log)
	return log
}

// A logFile is moved aside when it is full, over the one before.
type logFile struct {
	path   string
	limit  int64
	opened func(*os.File)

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

func (l *logFile) openLocked() (err error) {
	if l.file != nil {
		return nil
	}
	if l.file, err = os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
		return err
	}
	l.opened(l.file)
	l.size, err = l.file.Seek(0, io.SeekEnd)
	return err
}

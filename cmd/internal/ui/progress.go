package ui

import (
	"os"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
)

// A Unit is what a bar counts.
type Unit int

// A bar in Bytes shows amounts and a speed. A bar in Steps shows a percentage.
const (
	Bytes Unit = iota
	Steps
)

// A Bar is a progress bar. It appears at the first Report, and only if stderr is a terminal.
type Bar struct {
	label string
	unit  Unit

	// mu guards the fields below.
	mu     sync.Mutex
	silent bool
	screen *mpb.Progress
	bar    *mpb.Bar
}

// NewBar returns a bar on stderr. Close it before writing anything else.
func NewBar(label string, unit Unit) *Bar {
	return &Bar{label: Safe(label), unit: unit, silent: !IsTerminal(os.Stderr) || os.Getenv("TERM") == "dumb"}
}

// Report moves the bar. A total of zero means that the total is not known yet.
func (b *Bar) Report(done, total int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.silent {
		return
	}
	if b.bar == nil {
		b.screen = mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40), mpb.WithRefreshRate(100*time.Millisecond))
		tail := []decor.Decorator{decor.Percentage()}
		if b.unit == Bytes {
			tail = []decor.Decorator{decor.CountersKibiByte("% .1f / % .1f"), decor.AverageSpeed(decor.SizeB1024(0), "  % .1f")}
		}
		b.bar = b.screen.AddBar(0, mpb.PrependDecorators(decor.Name(b.label)), mpb.AppendDecorators(tail...))
	}
	b.bar.SetTotal(max(total, done), false)
	b.bar.SetCurrent(done)
}

// Close erases the bar. Later reports are ignored.
func (b *Bar) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bar != nil && !b.silent {
		b.bar.Abort(true)
		b.screen.Wait()
	}
	b.silent = true
}

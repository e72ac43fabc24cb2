// Command bench measures the built binary through real mounts, against a local
// disk and other file systems over S3, and prints two Markdown tables.
// docs/performance.md has the method.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"
)

// options are the command line.
type options struct {
	rows, contenders *regexp.Regexp
	scale            float64
	rounds           int
	peers            []peer
	chart            string
	list             bool
}

// A peer is a directory on some other file system.
type peer struct{ name, dir string }

// size scales a full-sized amount, but not below least.
func (o options) size(full, least int64) int64 {
	return max(least, int64(float64(full)*o.scale)/least*least)
}

func (o options) duration(full time.Duration) time.Duration {
	return time.Duration(o.size(int64(full), int64(50*time.Millisecond)))
}

// fewRounds is the number of rounds for rows that move a gibibyte each time.
func (o options) fewRounds() int { return min(o.rounds, 3) }

func parseOptions() (options, error) {
	o := options{rows: regexp.MustCompile(""), contenders: regexp.MustCompile("")}
	pattern := func(into **regexp.Regexp) func(string) error {
		return func(text string) (err error) {
			*into, err = regexp.Compile(text)
			return err
		}
	}
	flag.Func("rows", "run only the rows whose names match this `regexp`", pattern(&o.rows))
	flag.Func("contenders", "beside ext4 and the peers, run only the contenders whose names match this `regexp`", pattern(&o.contenders))
	flag.Float64Var(&o.scale, "scale", 1, "multiply sizes, counts and durations by this")
	flag.IntVar(&o.rounds, "rounds", 5, "rounds of each row; at most 3 for the bulk ones")
	flag.StringVar(&o.chart, "chart", "", "draw the first table as SVG to this `file`")
	flag.BoolVar(&o.list, "list", false, "print the names of the rows")
	binary := flag.String("graft", "", "the binary to measure (default: built from this tree)")
	flag.Func("peer", "a further contender, as `NAME=DIR`; may repeat", func(text string) error {
		name, dir, _ := strings.Cut(text, "=")
		if info, err := os.Stat(dir); name == "" || err != nil || !info.IsDir() {
			return errors.New("want NAME=DIR, with a directory that exists")
		}
		o.peers = append(o.peers, peer{name, dir})
		return nil
	})
	flag.Parse()
	if o.scale <= 0 || o.rounds < 1 || flag.NArg() > 0 {
		return o, errors.New("--scale and --rounds must be above 0, and there are no arguments")
	}
	if *binary != "" {
		path, err := filepath.Abs(*binary)
		if err := errors.Join(err, os.Setenv("GRAFT_BINARY", path)); err != nil {
			return o, err
		}
	}
	return o, os.Setenv("GRAFT_LONG", "1") // for the harness's long deadlines
}

func main() {
	log.SetFlags(0)
	o, err := parseOptions()
	if err != nil {
		log.Fatal(err)
	}
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM)

	var results report
	ran := 0
	failed := 0
	for _, row := range append(localRows(), remoteRows()...) {
		if !o.rows.MatchString(row.name) || len(interrupted) > 0 {
			continue
		}
		ran++
		if o.list {
			fmt.Println(row.name)
			continue
		}
		start := time.Now()
		r := &run{options: o, report: &results}
		if !r.do(row.measure) {
			failed++
		}
		log.Printf("%s: %v", row.name, time.Since(start).Round(time.Second/10))
	}
	results.print(os.Stdout)
	if o.chart != "" {
		if err := os.WriteFile(o.chart, []byte(chart(results.comparisons)), 0o644); err != nil {
			log.Fatal(err)
		}
	}
	if ran == 0 || failed > 0 {
		log.Fatalf("%d rows ran, of which %d failed", ran, failed)
	}
}

package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestLogIsBoundedAcrossDaemons(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	for first := 0; first < 9; first += 3 {
		log := &logFile{path: path, limit: 8, onOpen: func(*os.File) {}}
		for line := first; line < first+3; line++ {
			if _, err := fmt.Fprintln(log, line); err != nil {
				t.Fatal(err)
			}
		}
		log.file.Close()
	}
	for file, want := range map[string]string{path: "8\n", path + ".1": "4\n5\n6\n7\n"} {
		if got, err := os.ReadFile(file); string(got) != want {
			t.Errorf("%s holds %q, %v; want %q", file, got, err, want)
		}
	}
}

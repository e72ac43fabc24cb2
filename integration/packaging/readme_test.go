package packaging_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// transcript returns the README's example, and a script that prints the same.
func transcript(t *testing.T) (text, script string) {
	readme, err := os.ReadFile(filepath.Join(h.Root(), "README.md"))
	h.Must(t, err)
	_, text, _ = strings.Cut(string(readme), "```console\n")
	text, _, _ = strings.Cut(text, "```")
	for line := range strings.Lines(text) {
		if command, ok := strings.CutPrefix(line, "$ "); ok {
			script += "cat <<'END'\n" + line + "END\n" + command
		}
	}
	h.Mentions(t, script, "graft mount")
	return text, script
}

var varying = regexp.MustCompile(`\b[0-9A-Z]{26}\b|\d{4}-\d\d-\d\d \d\d:\d\d:\d\d`)

// onNewMachine runs the script install in new namespaces, and then the README's
// example, as root and as an ordinary user. Last it runs the script check, and returns
// that script's output.
func onNewMachine(t *testing.T, install, check string) string {
	text, example := transcript(t)
	cmd := exec.Command("unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc",
		"sh", "testdata/machine.sh", h.TempDir(t), "{ "+install+"; } >&2; example; example as_user; "+check)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "EXAMPLE=" + example}
	parts := strings.Split(h.Output(t, cmd)+"\n", "---\n")
	for i, want := range []string{strings.ReplaceAll(text, "/home/you/.local/share", "/var/lib"), text} {
		if varying.ReplaceAllString(parts[i], "*") != varying.ReplaceAllString(want, "*") {
			t.Errorf("the example printed:\n%s\nbut the README has:\n%s", parts[i], want)
		}
	}
	return parts[2]
}

package secretfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"graft"
)

func readContent(t *testing.T, content string) (string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return Read(path)
}

func TestReadRemovesWhatEditorsAdd(t *testing.T) {
	for name, content := range map[string]string{
		"plain":       "a\nb",
		"white space": "\n  a \t\n\n b\n",
		"CR":          "a\rb\r",
		"UTF-8 mark":  "\ufeffa\r\nb\r\n",
		"UTF-16LE":    "\xff\xfea\x00\n\x00b\x00",
		"UTF-16BE":    "\xfe\xff\x00a\x00\n\x00b",
	} {
		if got, err := readContent(t, content); got != "a\nb" || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestEmptyAndHugeFilesAreInvalid(t *testing.T) {
	for _, content := range []string{"", "\ufeff \r\n", strings.Repeat("x", maxSize+1)} {
		if _, err := readContent(t, content); !errors.Is(err, graft.ErrInvalid) {
			t.Errorf("%.10q: %v", content, err)
		}
	}
}

func TestASecretGivenAsTheFileNameIsNotPrinted(t *testing.T) {
	dir := t.TempDir()
	for name, printed := range map[string]bool{"missing": true, "eyJhbGc.eyJzdWI.c2ln": false, "-----BEGIN PRIVATE KEY-----\nabc": false} {
		_, err := Read(filepath.Join(dir, name))
		if !errors.Is(err, fs.ErrNotExist) || strings.Contains(err.Error(), name) != printed {
			t.Errorf("%q: %v", name, err)
		}
	}
}

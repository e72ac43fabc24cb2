// Package secretfile reads tokens and keys as editors and shells save them.
package secretfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"graft"
)

const maxSize = 1 << 20

// secretPattern finds a JSON web token or a PEM block, given in place of its file's name.
var secretPattern = regexp.MustCompile(`eyJ[\w-]+\.[\w-]+\.|-----BEGIN `)

// Read returns a file's text without its byte-order mark and the space around
// it, and with each line ended by LF alone. UTF-16 is known by its mark.
func Read(path string) (string, error) {
	file, err := os.Open(path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok && secretPattern.MatchString(path) {
		return "", fmt.Errorf("%w; its name looks like the secret itself, and is not shown", failure.Err)
	}
	if err != nil {
		return "", err
	}
	defer file.Close()
	decoded := transform.NewReader(file, unicode.BOMOverride(transform.Nop))
	data, err := io.ReadAll(io.LimitReader(decoded, maxSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxSize {
		return "", fmt.Errorf("%w: %s is too large to be a token, key or certificate", graft.ErrInvalid, path)
	}
	var lines []string
	for line := range strings.FieldsFuncSeq(string(data), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if line = Trim(line); line != "" {
			lines = append(lines, line)
		}
	}
	if len(lines) == 0 {
		return "", fmt.Errorf("%w: %s is empty", graft.ErrInvalid, path)
	}
	return strings.Join(lines, "\n"), nil
}

// Trim removes the space and the byte-order mark that a secret picks up on its
// way through a file or a variable.
func Trim(text string) string {
	return strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
}

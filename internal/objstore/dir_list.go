package objstore

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

func (d *dirStore) List(ctx context.Context, prefix string, limit int) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		count := 0
		_, err := d.walk(ctx, prefix, func(object Object) bool {
			count++
			return yield(object, nil) && count != limit
		})
		if err != nil {
			yield(Object{}, err)
		}
	}
}

func (d *dirStore) Folders(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		names, err := d.names(ctx, prefix)
		if err != nil {
			yield("", err)
			return
		}
		for _, name := range names {
			folder, ok := strings.CutSuffix(name, "/")
			if !ok {
				continue
			}
			// As in a bucket, a folder exists only while it holds an object.
			holdsOne, err := d.walk(ctx, prefix+name, func(Object) bool { return false })
			if err != nil {
				yield("", err)
				return
			}
			if holdsOne && !yield(folder, nil) {
				return
			}
		}
	}
}

// walk visits the objects under prefix in order, until visit returns false.
func (d *dirStore) walk(ctx context.Context, prefix string, visit func(Object) bool) (stopped bool, err error) {
	names, err := d.names(ctx, prefix)
	if err != nil {
		return false, err
	}
	for _, name := range names {
		if strings.HasSuffix(name, "/") {
			if stopped, err := d.walk(ctx, prefix+name, visit); stopped || err != nil {
				return stopped, err
			}
			continue
		}
		switch object, err := d.Stat(ctx, prefix+name); {
		case errors.Is(err, ErrNoObject): // deleted meanwhile
		case err != nil:
			return false, err
		case !visit(object):
			return true, nil
		}
	}
	return false, nil
}

// names returns what lies directly under prefix. Folders end in a slash, which
// makes them sort as their keys do.
func (d *dirStore) names(ctx context.Context, prefix string) ([]string, error) {
	if err := checkPrefix(prefix); err != nil {
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	folder := filepath.Join(d.root, prefix)
	entries, err := os.ReadDir(folder)
	if err != nil {
		if err = d.classifyRead(prefix, err); errors.Is(err, ErrNoObject) {
			return nil, nil
		}
		return nil, err
	}
	names := make([]string, 0, len(entries))
	for _, entry := range entries {
		switch name := entry.Name(); {
		case checkKey(name) != nil:
		case isFolder(folder, entry):
			names = append(names, name+"/")
		default:
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, nil
}

// isFolder follows symbolic links, as reads do: a listing that missed what can
// be read would let a collection delete what that needs.
func isFolder(parent string, entry fs.DirEntry) bool {
	if entry.Type() != fs.ModeSymlink {
		return entry.IsDir()
	}
	info, err := os.Stat(filepath.Join(parent, entry.Name()))
	return err == nil && info.IsDir()
}

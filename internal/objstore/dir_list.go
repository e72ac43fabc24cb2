package objstore

import (
	"context"
	"errors"
	"io"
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
		names, err := d.readFolder(ctx, prefix)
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
			holdsObject, err := d.walk(ctx, prefix+name, func(Object) bool { return false })
			if err != nil {
				yield("", err)
				return
			}
			if holdsObject && !yield(folder, nil) {
				return
			}
		}
	}
}

// walk visits the objects under prefix in order, until visit returns false.
func (d *dirStore) walk(ctx context.Context, prefix string, visit func(Object) bool) (stopped bool, err error) {
	names, err := d.readFolder(ctx, prefix)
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
		switch object, err := d.statListed(ctx, prefix+name); {
		case errors.Is(err, ErrNoObject): // deleted meanwhile
		case err != nil:
			return false, err
		case !visit(object):
			return true, nil
		}
	}
	return false, nil
}

// statListed describes an object that was just found in its folder. Unlike Stat, it
// need not open the file to prove that it exists.
func (d *dirStore) statListed(ctx context.Context, key string) (Object, error) {
	return callWithTimeout(ctx, &d.timeout, 0, func(context.Context) (Object, error) {
		info, err := stat(filepath.Join(d.root, key))
		return d.describe(key, info, err)
	})
}

// readFolder returns the sorted names directly under prefix. A folder's name gets a
// trailing slash, which makes it sort where the keys inside it do.
func (d *dirStore) readFolder(ctx context.Context, prefix string) ([]string, error) {
	if err := checkPrefix(prefix); err != nil {
		return nil, err
	}
	ctx, done := context.WithCancel(ctx)
	defer done()
	folder, err := callWithTimeout(ctx, &d.timeout, 0, func(context.Context) (*os.File, error) {
		folder, err := openFolder(filepath.Join(d.root, prefix))
		if err == nil {
			closeWhenDone(ctx, folder)
		}
		return folder, d.classifyRead(prefix, err)
	})
	var names []string
	for err == nil {
		var more []string
		more, err = callWithTimeout(ctx, &d.timeout, 0, func(context.Context) ([]string, error) { return d.readMoreNames(prefix, folder) })
		names = append(names, more...)
	}
	if !errors.Is(err, io.EOF) && !errors.Is(err, ErrNoObject) {
		return nil, err
	}
	slices.Sort(names)
	return names, nil
}

// readMoreNames returns the next names of an open folder, or io.EOF at its end.
func (d *dirStore) readMoreNames(prefix string, folder *os.File) (names []string, err error) {
	entries, err := folder.ReadDir(maxKeysInPage)
	if errors.Is(err, io.EOF) {
		return nil, err
	}
	for _, entry := range entries {
		switch name := entry.Name(); {
		case checkKey(name) != nil:
		case isFolder(folder.Name(), entry):
			names = append(names, name+"/")
		default:
			names = append(names, name)
		}
	}
	return names, d.classifyRead(prefix, err)
}

// isFolder follows symbolic links, because reads do. If a listing missed an object that
// can be read, garbage collection could delete the segments that this object refers to.
func isFolder(parent string, entry fs.DirEntry) bool {
	if entry.Type() != fs.ModeSymlink {
		return entry.IsDir()
	}
	info, err := stat(filepath.Join(parent, entry.Name()))
	return err == nil && info.IsDir()
}

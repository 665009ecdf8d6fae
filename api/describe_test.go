package api

import (
	"fmt"
	"go/types"
	"slices"
	"strings"
)

// A description lists what a package exports, one declaration a line.
type description struct {
	pkg   *types.Package
	lines []string
	// exposing has the lines that name a type which users cannot or should not import.
	exposing []string
	exposes  bool // the line that is being made does
}

func describe(pkg *types.Package) *description {
	d := &description{pkg: pkg}
	for _, name := range pkg.Scope().Names() {
		if object := pkg.Scope().Lookup(name); object.Exported() {
			d.object(object)
		}
	}
	slices.Sort(d.lines)
	return d
}

func (d *description) add(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	if d.lines = append(d.lines, line); d.exposes {
		d.exposing, d.exposes = append(d.exposing, line), false
	}
}

func (d *description) object(object types.Object) {
	name := object.Name()
	switch object := object.(type) {
	case *types.Const:
		if strings.HasPrefix(name, "Default") { // A default may be tuned.
			d.add("const %s %s", name, d.text(object.Type()))
		} else {
			d.add("const %s %s = %s", name, d.text(object.Type()), object.Val().ExactString())
		}
	case *types.Var:
		d.add("var %s %s", name, d.text(object.Type()))
	case *types.Func:
		d.add("func %s%s%s", name, d.typeParams(object.Signature().TypeParams()), d.signature(object.Signature()))
	case *types.TypeName:
		if named, ok := object.Type().(*types.Named); ok && !object.IsAlias() {
			d.named(named)
		} else {
			d.add("type %s = %s", name, d.text(types.Unalias(object.Type())))
		}
	}
}

func (d *description) named(t *types.Named) {
	head := "type " + t.Obj().Name() + d.typeParams(t.TypeParams())
	switch under := t.Underlying().(type) {
	case *types.Interface:
		d.methodsOfInterface(head+" interface", under)
		return
	case *types.Struct:
		d.add("%s struct", head)
		d.fields(head+" struct", under)
	default:
		d.add("%s %s", head, d.text(under))
	}
	ofValue := types.NewMethodSet(t)
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		receiver, object := t.Obj().Name(), method.Obj()
		if ofValue.Lookup(object.Pkg(), object.Name()) == nil {
			receiver = "*" + receiver
		}
		if object.Exported() {
			d.add("method (%s) %s%s", receiver, object.Name(), d.signature(method.Type().(*types.Signature)))
		}
	}
}

func (d *description) fields(head string, t *types.Struct) {
	for i := range t.NumFields() {
		field, tag := t.Field(i), t.Tag(i)
		if tag != "" {
			tag = " `" + tag + "`"
		}
		switch inner, isStruct := types.Unalias(field.Type()).Underlying().(*types.Struct); {
		case field.Exported() && field.Embedded():
			d.add("%s, embedded %s%s", head, d.text(field.Type()), tag)
		case field.Exported():
			d.add("%s, %s %s%s", head, field.Name(), d.text(field.Type()), tag)
		case field.Embedded() && isStruct:
			d.fields(head, inner)
		}
	}
}

// methodsOfInterface names all methods in one line if users can implement the
// interface, so that a further one changes that line.
func (d *description) methodsOfInterface(head string, t *types.Interface) {
	var names []string
	for method := range t.Methods() {
		if method.Exported() {
			names = append(names, method.Name())
			d.add("%s, %s%s", head, method.Name(), d.signature(method.Signature()))
		}
	}
	if len(names) < t.NumMethods() {
		d.add("%s, unexported methods", head)
	} else {
		d.add("%s { %s }", head, strings.Join(names, ", "))
	}
}

func (d *description) typeParams(list *types.TypeParamList) string {
	var params []string
	for param := range list.TypeParams() {
		params = append(params, d.text(param)+" "+d.text(param.Constraint()))
	}
	return bracketed(params)
}

func bracketed(items []string) string {
	if len(items) == 0 {
		return ""
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// signature leaves out the parameters' names, which callers cannot depend on.
func (d *description) signature(s *types.Signature) string {
	params, results := d.tuple(s.Params()), d.tuple(s.Results())
	if last := len(params) - 1; s.Variadic() {
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	text := "(" + strings.Join(params, ", ") + ")"
	switch len(results) {
	case 0:
		return text
	case 1:
		return text + " " + results[0]
	}
	return text + " (" + strings.Join(results, ", ") + ")"
}

func (d *description) tuple(t *types.Tuple) (texts []string) {
	for v := range t.Variables() {
		texts = append(texts, d.text(v.Type()))
	}
	return texts
}

func (d *description) text(t types.Type) string {
	switch t := t.(type) {
	case *types.Basic:
		d.exposes = d.exposes || t.Kind() == types.Invalid
		return t.Name()
	case *types.TypeParam:
		return t.Obj().Name()
	case *types.Pointer:
		return "*" + d.text(t.Elem())
	case *types.Slice:
		return "[]" + d.text(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), d.text(t.Elem()))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", d.text(t.Key()), d.text(t.Elem()))
	case *types.Chan:
		return [...]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[t.Dir()] + d.text(t.Elem())
	case *types.Signature:
		return "func" + d.signature(t)
	case *types.Alias:
		d.text(t.Rhs()) // for what it exposes
		return d.name(t.Obj(), t.TypeArgs())
	case *types.Named:
		return d.name(t.Obj(), t.TypeArgs())
	}
	text := types.TypeString(t, nil)
	d.exposes = d.exposes || strings.Contains(text, "/internal/") || strings.Contains(text, "invalid type")
	return text
}

func (d *description) name(object *types.TypeName, typeArgs *types.TypeList) string {
	var args []string
	for arg := range typeArgs.Types() {
		args = append(args, d.text(arg))
	}
	name, pkg := object.Name()+bracketed(args), object.Pkg()
	switch {
	case pkg == nil:
		return name
	case pkg != d.pkg:
		d.exposes = d.exposes || isInternal(pkg.Path())
		return pkg.Name() + "." + name
	case !object.Exported():
		return "unexported"
	}
	return name
}

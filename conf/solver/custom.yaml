# _target_ names a function solve(problem, start); further keys are its keyword arguments.
name: custom
_target_: null

defaults:
  - runtime
  - _self_

design: null
to: null
stack: null
drop: null
overwrite: false

hydra:
  help:
    header: |
      sfim-export converts a design; the extension of `to` chooses the format.

        sfim-export design=runs/a/design.pt to=design.mat    also .npz and .pt
        sfim-export design=runs/a/design.pt to=atoms.csv     a row for each drop, layer and atom
        sfim-export design=runs/a drop=0 to=build.xlsx       all that it takes to build one drop; also .csv
        sfim-export design=runs/a drop=0 to=shape.stl        its layers' shapes, in millimetres
        sfim-export design=runs/w drop=0 to=deck.nec         one drop of a wire design, for NEC-2
        sfim-export design=runs/b stack=stacks.1 to=b.mat    one stack of a system's solution

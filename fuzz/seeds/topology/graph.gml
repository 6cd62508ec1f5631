graph [
 # two switches
 node [ id 0 label "A &amp; B" ]
 node [ id 1 graphics [ x 1.5 ] ]
 edge [ source 0 target 1 source_port 2 target_port 2 weight 1.5 capacity "10G" ]
]

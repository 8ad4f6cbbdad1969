<simulation verbosity="low">
  <output prefix="simulation">
    <properties stride="2" filename="out">
      [ step, time{femtosecond}, conserved{electronvolt}, potential{electronvolt},
        temperature{kelvin}, symplectic_iterations ]
    </properties>
    <trajectory stride="10" filename="pos"> x_centroid{angstrom} </trajectory>
    <trajectory stride="10" filename="mom"> p_centroid </trajectory>
  </output>
  <total_steps> 10 </total_steps>
  <prng> <seed> 2718 </seed> </prng>
  <ffsocket name="potential" mode="unix"> <address> potential </address> </ffsocket>
  <ffsocket name="stepper" mode="unix"> <address> stepper </address> </ffsocket>
  <system>
    <initialize nbeads="1">
      <file mode="xyz"> init.xyz </file>
      <velocities mode="thermal" units="kelvin"> 300 </velocities>
    </initialize>
    <forces> <force forcefield="potential"/> </forces>
    <ensemble>
      <temperature units="kelvin"> 300 </temperature>
    </ensemble>
    <motion mode="symplectic_ml">
      <dynamics mode="nve">
        <timestep units="femtosecond"> 10 </timestep>
      </dynamics>
      <symplectic forcefield="stepper">
        <iterations> 0 </iterations>
      </symplectic>
    </motion>
  </system>
</simulation>
